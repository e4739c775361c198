"""The compiled conversions of 16-bit audio against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rtaec import InputError
from rtaec.engine.pcm import Converter
from rtaec.support.samples import from_frames, to_frames

SHAPES = st.tuples(st.integers(0, 70), st.integers(1, 3))


@given(arrays(np.int16, SHAPES), st.sampled_from([1, 2, -1]), st.sampled_from("CF"))
def test_samples_come_back_whatever_their_layout(samples, step, order):
    converter, samples = Converter(), np.asarray(samples, order=order)[::step]
    frames = converter.to_frames(samples, samples.shape[1], "mic")
    np.testing.assert_array_equal(frames, to_frames(samples, samples.shape[1], "mic"), strict=True)
    np.testing.assert_array_equal(converter.from_frames(frames, samples.dtype), samples.ravel(), strict=True)


@given(arrays(np.float32, SHAPES, elements=st.floats(-2, 2, width=32)))
def test_frames_are_rounded_and_clip(frames):
    samples = Converter().from_frames(frames, np.dtype(np.int16))
    np.testing.assert_array_equal(samples, from_frames(frames, np.int16).ravel(), strict=True)


@pytest.mark.parametrize("shape", [(), (8,), (2, 8), (8, 2, 1)])
def test_a_wrong_shape_is_refused(shape):
    with pytest.raises(InputError, match="shape"):
        Converter().to_frames(np.zeros(shape, np.int16), 2, "mic")
