"""Two streams on two clocks, with no device: the resampling, and the following of their drift."""

import numpy as np
import pytest

from rtaec.jit.kernels import kernel
from rtaec.jit.state import Doubles, Doubles2
from rtaec.live.cards.formats import BUFFER_S
from rtaec.live.realtime.follower import GENTLE_SLEW_PER_S, SLEW_PER_S, Follower, follow, note_dropout, note_sound
from rtaec.live.realtime.join import PATIENCE_S, Join, is_ready, keep_pace, read_played, record_played

PERIOD_S = 0.01
DAY_S = 86400


@kernel
def closed_loop(follower: Follower, drift: Doubles, jitter_s: Doubles, step_s: float, trace: Doubles2) -> None:
    """A second per row of `trace`: lead, ratio and skips. With `step_s`, the loudspeaker is seen in such steps.

    Of every 15 s, the first three have sound.
    """
    ahead_s = read_s = 0.0
    for second in range(len(trace)):
        for period in range(100):
            ahead_s, read_s = ahead_s + drift[second] * PERIOD_S, read_s + follower.ratio * PERIOD_S
            if second % 15 < 3:
                note_sound(follower)
            seen_s = ahead_s + jitter_s[(100 * second + period) % len(jitter_s)]
            skip_s = follow(follower, (seen_s // step_s * step_s if step_s else seen_s) - read_s, PERIOD_S)
            read_s += skip_s
            trace[second, 2] += abs(skip_s)
        trace[second, 0], trace[second, 1] = ahead_s - read_s, follower.ratio


@pytest.mark.parametrize("step_s", [0, PERIOD_S], ids=["timed", "counted"])
@pytest.mark.parametrize("ppm", [-300, 3, 100, 300])
def test_days_of_drift_are_followed_without_a_skip(rng, ppm, step_s):
    warming = 5 * np.sin(2 * np.pi * np.arange(2 * DAY_S) / 3600)
    drift, trace = 1e-6 * (ppm + warming), np.zeros((2 * DAY_S, 3))
    closed_loop(Follower(), drift, rng.exponential(0.0005, 9973), step_s, trace)
    lead_s, ratio, skipped_s = trace[1:].T
    assert not skipped_s.any() and np.abs(lead_s).max() < 0.6 * BUFFER_S
    assert np.abs(np.diff(ratio)).max() < 1.01 * SLEW_PER_S
    assert np.abs(ratio - drift[1:])[1800:].max() < (25e-6 if step_s else 10e-6)


def test_the_ratio_holds_still_in_silence_and_changes_gently_otherwise(rng):
    closed_loop(Follower(), np.full(900, 50e-6), rng.exponential(0.0005, 9973), 0, trace := np.zeros((900, 3)))
    changes = np.abs(np.diff(trace[:, 1], prepend=0)).reshape(-1, 15)
    assert not changes[:, 3:].any() and changes.max() < 1.01 * GENTLE_SLEW_PER_S
    assert trace[-1, 1] == pytest.approx(50e-6, abs=5e-6)


def skips(follower, lead_s, seconds):
    total_s = 0.0
    for _ in range(round(seconds / PERIOD_S)):
        total_s += follow(follower, lead_s - total_s, PERIOD_S)
    return total_s


@pytest.mark.parametrize(
    ("reported", "step_s", "seconds", "skipped_s"),
    [(True, 0.01, 0.3, 0.01), (True, 0.001, 2, 0), (False, -0.08, 1, -0.08), (False, 0.08, 0.4, 0)],
    ids=["a dropout", "a harmless flag", "an unreported loss", "a passing delay"],
)
def test_only_lost_frames_are_skipped(reported, step_s, seconds, skipped_s):
    follower = Follower()
    assert skips(follower, 0, 10) == 0
    if reported:
        note_dropout(follower)
    assert skips(follower, step_s, seconds) == pytest.approx(skipped_s, abs=1e-4)


def joined(rate, mic_rate, hz, seconds=1.0, speaker_s=np.inf):
    """A tone and its negative as the canceller gets them, and how many microphone frames were left waiting."""
    period, mic_period = rate // 100, mic_rate // 100
    join, waiting, pieces = Join(2, rate, mic_rate, period, 0.04), 0, []
    for count in range(round(seconds * 100)):
        tone = np.sin(2 * np.pi * hz * (count * period + np.arange(period)) / rate)
        if count * PERIOD_S < speaker_s:
            record_played(join, np.stack([tone, -tone], 1).astype(np.float32), False, count * PERIOD_S)
        waiting += mic_period
        if keep_pace(join, mic_period, waiting, False, (count + 0.3) * PERIOD_S):
            out = np.empty((waiting, 2), np.float32)
            pieces.append(out[: read_played(join, waiting, out)])
        waiting = waiting - len(pieces[-1]) if is_ready(join) else 0
    return np.concatenate(pieces), waiting


@pytest.mark.parametrize(("rate", "mic_rate"), [(48000, 16000), (48000, 44100), (16000, 48000), (48000, 48000)])
def test_a_tone_comes_through_clean_and_without_waiting(rate, mic_rate):
    far_end, waiting = joined(rate, mic_rate, hz := 0.4 * min(rate, mic_rate))
    turn = np.exp(2j * np.pi * hz * np.arange(len(far_end)) / mic_rate)
    fitted = (2 * np.mean(far_end[:, 0] * turn.conj()) * turn).real
    assert waiting == 0 and np.abs(fitted).max() > 0.8
    np.testing.assert_allclose(far_end, np.stack([fitted, -fitted], 1), atol=2e-3)


@pytest.mark.parametrize("ppm", [300, -300])
def test_the_join_reads_at_the_loudspeakers_pace(ppm):
    join, played, waiting = Join(1, 8000, 8000, 80, BUFFER_S), 0, 0
    sound, out = np.ones((80, 1), np.float32), np.empty((1024, 1), np.float32)
    for time_s in np.arange(12000) * PERIOD_S:
        while (due_s := played * PERIOD_S / (1 + 1e-6 * ppm)) <= time_s:
            record_played(join, sound, False, due_s)
            played += 1
        waiting += 80
        waiting -= read_played(join, waiting, out) if keep_pace(join, 80, waiting, False, time_s) else waiting
    assert join.follower.ratio == pytest.approx(1e-6 * ppm, rel=0.1)
    assert waiting < 0.02 * 8000 and 80 * played - join.position < BUFFER_S * 8000


def test_what_the_microphone_cannot_hear_does_not_alias():
    assert np.abs(joined(48000, 16000, 8500)[0]).max() < 1e-3


def test_the_microphone_does_not_wait_long_for_a_stopped_loudspeaker():
    far_end, waiting = joined(48000, 16000, 1000, seconds=0.9, speaker_s=0.4)
    assert waiting == PATIENCE_S * 16000 and not far_end[-3000:].any()
