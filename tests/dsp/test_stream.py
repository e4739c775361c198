"""The stream's kernels, as a host other than `EchoCanceller` calls them."""

import dataclasses

import numpy as np
import pytest
from kit import RATE, Scene

from rtaec import Stats, config
from rtaec.dsp import warnings
from rtaec.dsp.far_end.kinds import CAPTURED, QUEUED
from rtaec.dsp.far_end.sender import DONE, NO_INBOX, OTHER_KIND
from rtaec.dsp.readings import FIELDS, STATS, Readings
from rtaec.dsp.statistics import take_readings
from rtaec.dsp.stream import clear_far_end, flush, give_room, hand_over, process, reset, spent_room
from rtaec.engine.running import Core
from rtaec.notices import Code
from rtaec.support.samples import from_frames

S = Scene(seconds=8, loudspeakers=2)
MICS, FAR = np.stack([S.mic, S.echo_at(31) + S.voice / 9], 1).astype(np.float32), S.far.astype(np.float32)
NO_TABLE = np.zeros(0, np.float32)
FORMS = [{}, {"beamform": True, "denoise_db": 9, "agc_dbfs": -20}, "low-latency", "paper"]


def core(keys=None, bank=None):
    return Core(RATE, 2, 2, bank, keys, None)


@pytest.mark.parametrize("keys", FORMS[:2], ids=str)
def test_16_bit_samples_give_what_their_floats_do(keys):
    mics, far = (from_frames(x[: 2 * RATE + 5] / 2, np.int16) for x in (MICS, FAR))
    expected = core(keys).process(mics / np.float32(2**15), far / np.float32(2**15))
    np.testing.assert_array_equal(
        core(keys).process_pcm(mics.ravel(), far.ravel()), from_frames(expected, np.int16).ravel()
    )


def test_the_output_may_overwrite_the_microphone_and_a_flush_may_come_in_parts():
    ours, theirs, buffer = core(), core(), MICS[:5000].copy()
    process(ours.stream, buffer, FAR[:5000], buffer)
    np.testing.assert_array_equal(buffer, theirs.process(MICS[:5000], FAR[:5000]))
    parts = []
    while count := flush(ours.stream, buffer[:100], sum(map(len, parts))):
        parts.append(buffer[:count].copy())
    np.testing.assert_array_equal(np.concatenate(parts), theirs.flush())


@pytest.mark.parametrize("bank", [None, "demo-room"])
@pytest.mark.parametrize("keys", FORMS, ids=str)
def test_a_reset_leaves_no_trace_of_any_kind_of_far_end(keys, bank):
    used, fresh = core(keys, bank), core(keys, bank)
    for hand in () if keys == "paper" else (used.far_end.put, used.far_end.feed):
        hand(FAR[: 5 * RATE], 22050)
        used.process(MICS[: 4 * RATE + 9])
        used.reset()
    used.process(MICS[:RATE], FAR[:RATE])
    used.reset()
    for each in (used, fresh) * (keys != "paper"):
        each.far_end.put(FAR[: 3 * RATE], RATE)
    np.testing.assert_array_equal(used.process(MICS[: 3 * RATE]), fresh.process(MICS[: 3 * RATE]))
    assert used.stats(0.0) == fresh.stats(0.0)


def test_a_host_gets_back_all_the_memory_that_it_gave():
    stream, given = core().stream, {}
    for piece in np.array_split(FAR, 9):
        while (wanted := hand_over(stream, QUEUED, piece, RATE, NO_TABLE)) > 0:
            give_room(stream, memory := np.full(wanted, np.nan, np.float32))
            given[memory.ctypes.data] = memory
        assert wanted == DONE and spent_room(stream) == 0  # the stream has not looked yet
    assert hand_over(stream, CAPTURED, FAR, RATE, NO_TABLE) == OTHER_KIND
    process(stream, MICS[:RATE], FAR[:0], np.empty_like(MICS))
    assert 0.9 < clear_far_end(stream) <= 1
    while address := spent_room(stream):
        del given[address]
    reset(stream)
    assert [spent_room(stream), spent_room(stream)] == [*given, 0]
    assert hand_over(core("paper").stream, QUEUED, FAR, RATE, NO_TABLE) == NO_INBOX


@pytest.mark.parametrize("keys", [{}, "paper"], ids=str)
def test_every_reading_is_written(keys):
    each, records = core(keys), [Readings(), Readings()]
    each.process(MICS[:RATE], FAR[:RATE])
    for name in FIELDS:
        setattr(records[0], name, 7)
    assert [take_readings(each.stream, record) for record in records] == [0, 0]
    np.testing.assert_equal(*([getattr(record, name) for name in FIELDS] for record in records))


def test_the_kernels_know_the_names_and_limits_that_python_has():
    hosts = {"real_time_factor", "dropouts", "lost_frames", "warnings", "warning_codes"}
    assert set(STATS) == {field.name for field in dataclasses.fields(Stats)} - hosts
    assert all(getattr(warnings, Code(name).name) == 1 << bit for bit, name in enumerate(warnings.CODES))
    assert (warnings.MARGIN_MS, warnings.LONGEST_HOLD_MS) == (config.LATE_MARGIN_MS, config.MAX_MIC_DELAY_MS)
