import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from kit import level_db, seeds

from rtaec.dsp.delay import line
from rtaec.dsp.maths import history
from rtaec.evaluation.scenes import echo_of
from rtaec.jit.state import zeros


@given(seeds, st.floats(16, 300))
def test_the_far_end_is_read_at_any_fraction_of_a_sample(seed, delay):
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(1024))
    signal = np.fft.irfft(spectrum * (np.arange(513) < 450)).astype(np.float32)
    far, out = line.DelayLine(1, 64, 1, 512), zeros(208)
    for block in signal.reshape(-1, 1, 64):
        history.push(far.history, block)
    far.delay = delay
    line.read_aligned(far, 0, 1024, out)
    assert level_db(out - echo_of(signal, np.ones((1, 1)), delay)[-208:]) < level_db(signal) - 35
