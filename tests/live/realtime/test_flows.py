"""A microphone, a tap and a cable on three simulated clocks, with no device."""

import heapq
import types

import numpy as np
import pytest
import soundfile
import soxr
from kit import RATE, Scene, level_db, rtaec

from rtaec.audiofile.recorded_run import recorder
from rtaec.config import Config
from rtaec.engine.running import Core
from rtaec.evaluation.measures import erle_db
from rtaec.live.cards.formats import BUFFER_S
from rtaec.live.desktop.streams.separate import SEND_DELAY_S
from rtaec.live.reading import Reader
from rtaec.live.realtime.crossing import crossing
from rtaec.live.realtime.flows import CABLE, MIC, TAP, Flow, Junction, serve_at
from rtaec.live.realtime.join import KEPT_S, LEAST_ROOM_S
from rtaec.live.realtime.pipeline import DROPOUTS, STOP, XRUNS, Pipeline, work
from rtaec.live.realtime.playback import silent_playout
from rtaec.live.realtime.ring import available
from rtaec.live.session import Frames

TAP_RATE, UPTIME_S = 48000, 1e6
S = Scene(seconds=30)
TURNS = ((1, 10), (14, 18), (18.7, 23), (26, 30))
PLAYING = np.any([(np.arange(30 * RATE) >= a * RATE) & (np.arange(30 * RATE) < b * RATE) for a, b in TURNS], 0)
FAR = S.far * PLAYING[:, None]
ECHO = np.convolve(FAR[:, 0], np.pad(S.paths[0, :1500], (480, 0)))[: len(FAR)]


def callbacks(rng, role, signal, rate, ppm, period_s, arrival=lambda time_s: time_s):
    """(time, role, frames) of a device whose clock is off. `arrival` gives None for audio that is lost."""
    size, clock, last_s = round(period_s * rate), rate * (1 + 1e-6 * ppm), 0
    frames = soxr.resample(signal, RATE, clock).astype(np.float32).reshape(-1, 1)
    for start in range(0, len(frames) - size, size):
        if (time_s := arrival((start + size) / clock)) is not None:
            last_s = max(last_s + 1e-6, time_s + rng.exponential(0.0005))
            yield last_s, role, frames[start : start + size]


def simulate(*streams, patience_s=0.5):
    core = Core(RATE, 1, 1, None, {"linear": True}, None)
    core.expect_capture()
    pipeline, tap = Pipeline(core.stream, RATE, True), crossing(1, TAP_RATE, RATE, -LEAST_ROOM_S, patience_s)
    junction = Junction(
        pipeline, [0], tap, silent_playout(), crossing(1, RATE, TAP_RATE, SEND_DELAY_S + BUFFER_S, KEPT_S)
    )
    flows = {role: Flow(junction, role, 1, patience_s) for role in (MIC, TAP, CABLE)}
    session = types.SimpleNamespace(core=core, outputs=1, backend=types.SimpleNamespace(rate=RATE, loudspeakers=1))
    reader, taken, sent, waited = Reader(session, RATE), [], [], 0
    pipeline.counters[STOP] = 1  # so that `work` returns
    for time_s, role, frames in heapq.merge(*streams, key=lambda event: event[0]):
        serve_at(flows[role], frames, False, UPTIME_S + time_s)
        if role == CABLE:
            sent.append(frames[:, 0])
        elif role == MIC:
            work(pipeline)
            taken.append(pipeline.results.take_all())
            reader.gather(Frames(*np.split(taken[-1], 3, axis=1)))
            waited = max(waited, available(junction.waiting))
    mic, far_end, out = np.concatenate(taken).T
    return types.SimpleNamespace(
        mic=mic[: -core.latency], out=out[core.latency :], far_end=far_end, latency=core.latency, reader=reader,
        sent=np.concatenate(sent or [[]]), waited_s=waited / RATE, counters=pipeline.counters,
    )  # fmt: skip


def worst_turn_db(take):
    return min(erle_db(take.mic, take.out, RATE, max(5, start), stop - 0.5) for start, stop in TURNS)


@pytest.mark.parametrize("ppm", [0, 100, -100])
def test_a_tap_that_makes_no_callbacks_in_silence_stays_in_step(rng, ppm):
    def while_playing(time_s):
        return time_s if any(start < time_s < stop + 0.01 for start, stop in TURNS) else None

    mic = callbacks(rng, MIC, ECHO + S.hiss, RATE, ppm, 0.01)
    take = simulate(mic, callbacks(rng, TAP, FAR, TAP_RATE, 0, 0.01, while_playing), patience_s=BUFFER_S)
    assert worst_turn_db(take) > 25 and len(take.mic) > 29.8 * RATE
    assert take.waited_s <= BUFFER_S + LEAST_ROOM_S and not take.counters[DROPOUTS]


@pytest.mark.parametrize(
    ("period_s", "arrival"),
    [(0.17, lambda t: t), (0.01, lambda t: 15.4 if 15 < t < 15.4 else t), (0.01, lambda t: t + 0.2)],
    ids=["long pieces", "held up, and then all at once", "after its echo"],
)
def test_a_late_tap_loses_no_echo(rng, period_s, arrival):
    mic = callbacks(rng, MIC, ECHO + S.hiss, RATE, 50, 0.01)
    assert worst_turn_db(simulate(mic, callbacks(rng, TAP, FAR, TAP_RATE, 0, period_s, arrival))) > 15


def test_a_microphone_that_drops_out_is_put_in_step_again(rng):
    mic = callbacks(rng, MIC, ECHO + S.hiss, RATE, 0, 0.01, lambda t: None if 9 < t <= 13 else t)
    take = simulate(mic, callbacks(rng, TAP, FAR, TAP_RATE, 0, 0.01))
    assert erle_db(take.mic, take.out, RATE, 12, 19) > 20 and take.counters[DROPOUTS] == 1


@pytest.mark.parametrize("ppm", [300, -300])
def test_the_voice_crosses_to_the_cables_clock_without_a_break(rng, ppm):
    tone = 0.1 * np.sin(2 * np.pi * 440 * np.arange(90 * RATE) / RATE)
    tap = callbacks(rng, TAP, 0 * tone, TAP_RATE, 0, 0.01, lambda t: t if t % 10 < 5 else None)
    cable = callbacks(rng, CABLE, tone, TAP_RATE, ppm, 0.01)
    take = simulate(callbacks(rng, MIC, tone, RATE, 0, 0.01), tap, cable, patience_s=BUFFER_S)
    sent = take.sent[TAP_RATE:-TAP_RATE]
    kinks = sent[2:] + sent[:-2] - 2 * np.cos(2 * np.pi * 440 / TAP_RATE) * sent[1:-1]
    assert level_db(sent) == pytest.approx(level_db(tone), abs=0.5) and np.abs(kinks).max() < 1e-4
    assert not take.counters[XRUNS]


def test_both_sides_are_read_aligned_also_after_the_latency_has_grown(rng):
    mic = callbacks(rng, MIC, ECHO + S.hiss, RATE, 0, 0.01)
    take = simulate(mic, callbacks(rng, TAP, FAR, TAP_RATE, 0, 0.01, lambda t: t + 0.2))
    clean, far_end = (side[:, 0] for side in take.reader.take(take.reader.ready))
    assert take.latency > 0.15 * RATE
    np.testing.assert_array_equal(clean[-RATE:], take.out[-RATE:])
    np.testing.assert_array_equal(far_end[-RATE:], take.far_end[: -take.latency][-RATE:])


def test_a_run_whose_tap_came_after_its_echo_replays(rng, tmp_path):
    mic = callbacks(rng, MIC, ECHO + S.hiss, RATE, 0, 0.01)
    take = simulate(mic, callbacks(rng, TAP, FAR, TAP_RATE, 0, 0.01, lambda t: t + 0.2))
    with recorder(tmp_path, RATE, 1, 1, Config(linear=True), None, captured=True) as record:
        record(take.mic[:, None], take.far_end[: len(take.mic), None])
    assert rtaec("process", "--replay", tmp_path, "-o", tmp_path / "again.wav").status == 0
    span = slice(5 * RATE, 25 * RATE)
    assert level_db(soundfile.read(tmp_path / "again.wav")[0][span] - take.out[span]) < level_db(take.mic) - 60
