"""A SOFA file may keep the time of flight apart from the taps, in Data.Delay."""

import h5py
import numpy as np
import pytest

from rtaec import InputError
from rtaec.bank.sources import read_responses


def pulses(centres, taps):
    return np.exp(-(((np.arange(taps) - np.asarray(centres)[..., None]) / 4) ** 2))


def imported(folder, rirs, delays):
    with h5py.File(folder / "a.sofa", "w") as sofa:
        sofa["Data.IR"], sofa["Data.SamplingRate"], sofa["Data.Delay"] = rirs, [16000.0], delays
    return read_responses(folder / "a.sofa")[0].rirs


@pytest.mark.parametrize("delays", [[[3, 40]], [[0, 7.25], [39.5, 1], [2, 2]]], ids=["per receiver", "per response"])
def test_delays_go_before_the_taps(tmp_path, delays):
    rirs = imported(tmp_path, pulses(np.full((3, 2), 20), 64), delays)
    np.testing.assert_allclose(rirs, pulses(20 + np.broadcast_to(delays, (3, 2)), 104).reshape(6, 1, -1), atol=1e-6)


@pytest.mark.parametrize("emitters_last", [False, True])
def test_each_emitter_has_its_own_delay(tmp_path, emitters_last):
    stored = pulses(np.full((3, 1, 2), 20), 64)
    rirs = imported(tmp_path, stored.swapaxes(2, 3) if emitters_last else stored, [[[5, 30]]])
    assert rirs.argmax(2).tolist() == [[25, 50]] * 3


@pytest.mark.parametrize("delays", [[[1, 2, 3]], [[-1, 0]], [[np.nan, 0]], [[1e12, 0]]])
def test_impossible_delays_are_named(tmp_path, delays):
    with pytest.raises(InputError, match=r"Data\.Delay"):
        imported(tmp_path, np.ones((3, 2, 64)), delays)
