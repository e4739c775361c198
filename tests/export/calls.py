"""Calls to make of the Python class and of an export alike, and how their results must agree."""

import math
import subprocess

import numpy as np
import soxr
from kit import RATE, Scene, level_db

from rtaec import EchoCanceller
from rtaec.dsp.readings import STATS
from rtaec.dsp.warnings import CODES

SAME_DB = 50  # a difference this far under the microphone is rounding
STEP = 320


def succeeds(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pcm(signal):
    return np.int16(np.round(32768 * signal))


def talk(seed, seconds=8, rate=RATE, loudspeakers=1):
    """A microphone and a far end. Someone talks in the third quarter."""
    scene = Scene(seed, seconds, rate, loudspeakers)
    quarter = 4 * np.arange(len(scene.mic)) // len(scene.mic)
    return np.float32(scene.mic + scene.voice * (quarter == 2)), np.float32(scene.far)


def in_pieces(mic, far_end):
    """Of any length, some of them empty."""
    cuts = np.sort(np.random.default_rng(0).integers(len(mic), size=len(mic) // 400))
    return [("process", *pair) for pair in zip(np.split(mic, cuts), np.split(far_end, cuts), strict=True)]


def paired():
    mic, far_end = talk(1)
    mic[20000:20010], far_end[30000:30010] = np.nan, np.inf
    return (RATE, 1, 1, "default"), [*in_pieces(mic, far_end), ("flush",)]


def stereo_in_16_bits():
    mic, far_end = talk(2, rate=44100, loudspeakers=2)
    return (44100, 2, 1, "low-latency"), [*in_pieces(pcm(mic), pcm(far_end)), ("flush",)]


def changed_and_reset():
    calls = [*in_pieces(*talk(3, 4, 8000)), ("set", "denoise_db", 20), ("set", "agc_dbfs", -20), ("reset",)]
    calls += [*in_pieces(*talk(4, 6, 8000)), ("set", "agc_dbfs", None), ("set", "suppression", 2)]
    return (8000, 1, 1, "default"), [*calls, *in_pieces(*talk(5, 4, 8000))]


def queued():
    mic, far_end = talk(6)
    reply = soxr.resample(far_end, RATE, 24000)
    steps = [("process", piece) for piece in mic.reshape(-1, STEP)]
    first, rest = ("queue_far_end", reply[:24000], 24000), ("queue_far_end", pcm(reply[24000:]), 24000)
    return (RATE, 1, 1, "default"), [first, *steps[:10], rest, *steps[10:-20], ("clear_far_end",), *steps[-20:]]


def captured_late():
    mic, far_end = talk(7, 16)
    late = soxr.resample(np.pad(far_end, ((RATE // 4, 0), (0, 0)))[: len(mic)], RATE, 48000)
    calls = []
    for heard, played in zip(mic.reshape(-1, STEP), late.reshape(-1, 3 * STEP, 1), strict=True):
        calls += [("feed_far_end", played, 48000), ("process", heard)]
    return (RATE, 1, 1, "default"), [*calls, ("flush",)]


SCRIPTS = [paired, stereo_in_16_bits, changed_and_reset, queued, captured_late]


def readings(aec):
    stats = {name: getattr(aec.stats, name) for name in STATS}
    codes = {code for code in aec.stats.warning_codes if code in CODES}  # the rest need the slow diagnosis
    return stats | {"delay_ms": math.nan if stats["delay_ms"] is None else stats["delay_ms"], "codes": codes}


def play(aec, calls):
    """After each call: its result, `talking` and `latency`."""
    results = []
    for name, *arguments in calls:
        result = aec.set(**dict([arguments])) if name == "set" else getattr(aec, name)(*arguments)
        results.append((result, aec.talking, aec.latency))
    return results


def as_floats(audio):
    return audio.ravel() / 32768 if audio.dtype == np.int16 else audio.ravel()


def agreement_db(mic, ours, theirs):
    assert ours.shape == theirs.shape and ours.dtype == theirs.dtype
    return level_db(np.nan_to_num(as_floats(mic))) - level_db(as_floats(ours) - as_floats(theirs))


def assert_agrees(form, calls, results, stats):
    """With the Python class, which must have had something to do."""
    aec = EchoCanceller(*form[:3], config=form[3])
    expected, wanted = play(aec, calls), readings(aec)
    ours, theirs = (np.concatenate([r for r, *_ in each if isinstance(r, np.ndarray)]) for each in (expected, results))
    mic = np.concatenate([call[1] for call in calls if call[0] == "process"])
    assert agreement_db(mic, ours, theirs) > SAME_DB
    ours, theirs = ([r for r, *_ in each if isinstance(r, float)] for each in (expected, results))
    np.testing.assert_allclose(theirs, ours, atol=0.001)
    ours, theirs = (np.array([rest for _, *rest in each]) for each in (expected, results))
    assert ours[:, 0].any() and (ours != theirs).mean() < 0.01
    assert wanted["erle_db"] > 15 and stats.pop("codes") == wanted.pop("codes") and stats.keys() == wanted.keys()
    np.testing.assert_allclose([float(stats[name]) for name in wanted], list(wanted.values()), rtol=0.02, atol=0.05)
