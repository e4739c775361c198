"""The figures of docs/quality.md: rtaec, SpeexDSP and WebRTC AEC3 on real recordings and on changing scenes."""

import argparse
import functools
import logging
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray
from scipy.signal import correlate

from rtaec import cancel_echo
from rtaec.bank.convert import resample
from rtaec.bank.sources import read_responses
from rtaec.cli.main import main as command
from rtaec.errors import require
from rtaec.evaluation.measures import window_powers
from rtaec.evaluation.peers import PEERS, run_peer
from rtaec.evaluation.scenes import at_level, random_paths
from rtaec.support.progress import progress
from tools.benchmarks.agent import converse
from tools.benchmarks.changes import RATE, changes
from tools.benchmarks.clips import Clip, rate_output, read_clips
from tools.benchmarks.effects import amid_rows, effect_rows
from tools.benchmarks.room import counts_as_talk, holes, room_scenes
from tools.benchmarks.words import Recogniser
from tools.paper.data import Talkers
from tools.tool import markdown_table, run_tool

ROWS = (("st", "echo_mos", "far end only: echo"), ("dt", "echo_mos", "double talk: echo"),
        ("dt", "deg_mos", "double talk: voice"), ("nst", "deg_mos", "near end only: voice"))  # fmt: skip
SYSTEMS = ("untouched", *PEERS, "rtaec", "low-latency", "recognition")
HEARD = (*SYSTEMS[:-3], "linear", *SYSTEMS[-3:])
SPEEX_FRAME_S, SPEEX_TAIL_MS = 0.016, 256
LOSS = 0.15  # of one clip's rating; less is within what a few samples' shift can do
TRIALS, ROOM_TRIALS, ALONE_S, LONGEST_LATENCY_S = 8, 2, 3, 0.05
UNDER_DB, WORD_ROUNDS, LONGEST_S = 10, 4, 30  # Whisper hears half a minute at once


def output(system: str, mic: NDArray[Any], far_end: NDArray[Any], rate: int) -> NDArray[Any]:
    if system in PEERS:
        return run_peer(PEERS[system](rate, 1, round(SPEEX_FRAME_S * rate), SPEEX_TAIL_MS), mic, far_end)
    if system == "untouched":
        return mic
    return cancel_echo(mic, far_end, rate, config={"linear": {"linear": True}, "rtaec": None}.get(system, system))


def _removed_db(mic: NDArray[Any], out: NDArray[Any], rate: int) -> float:
    return float(10 * np.log10(window_powers(mic, rate).sum() / window_powers(out, rate).sum()))


def _rated(clip: Clip, system: str) -> dict[str, float]:
    out = output(system, clip.mic, clip.far_end, clip.rate)
    return rate_output(clip, out) | {"removed_db": _removed_db(clip.mic, out, clip.rate)}


def rating_tables(clips: list[Clip]) -> str:
    ratings, rows, losses = {}, [], []
    with progress("rating", len(clips)) as advance:
        for clip in clips:
            ratings[clip.name] = {system: _rated(clip, system) for system in SYSTEMS}
            advance(1)
    for scenario, score, label in ROWS:
        group = {clip.name: ratings[clip.name] for clip in clips if clip.scenario == scenario}
        if group:
            rows.append(
                [label, str(len(group)), *(f"{np.mean([r[s][score] for r in group.values()]):.2f}" for s in SYSTEMS)]
            )
        for peer in PEERS:
            gaps = [each[peer][score] - each["rtaec"][score] for each in group.values()]
            if max(gaps, default=0) > LOSS:
                losses.append([label, peer, f"{sum(gap > LOSS for gap in gaps)} of {len(gaps)}", f"{max(gaps):.2f}"])
    if alone := [ratings[clip.name] for clip in clips if clip.scenario == "st"]:
        means = (f"{np.mean([each[system]['removed_db'] for each in alone]):.1f}" for system in SYSTEMS)
        rows.append(["far end only: dB removed, over the whole clip", str(len(alone)), *means])
    header = ["rating", "peer", f"clips on which it is over {LOSS} better", "at most by"]
    return markdown_table(["AECMOS", "clips", *SYSTEMS], rows) + "\n" + markdown_table(header, losses)


def burst_table(talkers: Talkers, rirs: NDArray[Any]) -> str:
    rng, removed = np.random.default_rng(0), defaultdict(list)
    for change in (change for _ in range(TRIALS) for change in changes(rng, talkers, rirs)):
        mic, *outputs = (output(system, change.mic, change.far_end, RATE)[change.judged] for system in SYSTEMS)
        removed[change.name].append([_removed_db(mic, out, RATE) for out in outputs])
    rows = [[name, *(f"{db:.0f}" for db in np.mean(trials, 0))] for name, trials in removed.items()]
    return markdown_table(["dB removed in the next 3 s", *SYSTEMS[1:]], rows)


def agent_table(talkers: Talkers, rirs: NDArray[Any]) -> str:
    """rtaec alone, since the peers take no queue."""
    rng = np.random.default_rng(0)
    runs = [converse(rng, talkers, rirs) for _ in range(TRIALS)]
    removed_db, noticed_s = np.array([run.removed_db for run in runs]), np.ravel([run.noticed_s for run in runs])
    first, later = (f"{np.median(part):.0f} / {part.min():.0f}" for part in (removed_db[:, 0], removed_db[:, 1:]))
    rows = [
        ["dB removed in the first reply: median / worst", first],
        ["dB removed in later replies: median / worst", later],
        ["false barge-ins", f"{sum(run.false_barge_ins for run in runs)} in {removed_db.size} replies"],
        ["interruptions noticed", f"{np.isfinite(noticed_s).sum()} of {len(noticed_s)}"],
        ["median time until then", f"{np.median(noticed_s):.2f} s"],
    ]
    return markdown_table(["queued replies", "rtaec"], rows)


def room_table(talkers: Talkers, rirs: NDArray[Any], folder: Path) -> str:
    rng, kinds = np.random.default_rng(0), defaultdict(list)
    for scene in (scene for _ in range(ROOM_TRIALS) for scene in room_scenes(rng, talkers, rirs, folder)):
        outputs = (output(system, scene.mic, scene.far_end, RATE) for system in SYSTEMS[1:])
        kinds[scene.kind].append([*(holes(scene, out) for out in outputs), counts_as_talk(scene)])
    rows = [[kind, *(f"{100 * share:.0f}" for share in np.mean(trials, 0))] for kind, trials in kinds.items()]
    return markdown_table(["holes, %", *SYSTEMS[1:], "`talking`, %"], rows)


def effect_tables(talkers: Talkers, music: Talkers, rirs: NDArray[Any]) -> str:
    systems = (*PEERS, "rtaec")
    rows = effect_rows(talkers, music, rirs, [functools.partial(output, system, rate=RATE) for system in systems])
    effects = markdown_table(["dB of echo removed / of voice lost", *systems], rows)
    return effects + "\n" + markdown_table(["amid", "noticed", "false barge-ins"], amid_rows(talkers, music, rirs))


def _processed(mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]:
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(f"{folder}/in.wav", np.c_[mic, far_end], RATE, "FLOAT")
        command(["process", "--mic", f"{folder}/in.wav", "--far-end-channels", "2", "-o", f"{folder}/out.wav", "-q"])
        return np.asarray(soundfile.read(f"{folder}/out.wav")[0])


def opening_table(talkers: Talkers, clips: list[Clip]) -> str:
    """A stream against the command, which reads ahead. The talker is there from the start."""
    stoi, rng, rows = require("pystoi", "peers", "ESTOI").stoi, np.random.default_rng(0), []
    for under_db in (0, UNDER_DB):
        scores = []
        for echo, far_end, voice in _with_speech(rng, talkers, clips * 2, under_db):
            outputs = output("rtaec", echo + voice, far_end, RATE), _processed(echo + voice, far_end)
            spans = slice(ALONE_S * RATE), slice(None)
            scores.append([[stoi(voice[span], out[span], RATE, extended=True) for out in outputs] for span in spans])
        cells = (f"{stream:.0f} → {file:.0f}" for stream, file in 100 * np.mean(scores, 0))
        rows.append([f"voice {under_db} dB under the echo", *cells])
    return markdown_table(["ESTOI, %: stream → file", f"first {ALONE_S} s", "whole clip"], rows)


def _with_speech(
    rng: np.random.Generator, talkers: Talkers, clips: list[Clip], under_db: float
) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]]:
    """The echo and the far end of each clip in which only the far end talks, and known speech to add."""
    for clip in (clip for clip in clips if clip.scenario == "st"):
        echo, far_end = (soxr.resample(part, clip.rate, RATE)[: LONGEST_S * RATE] for part in (clip.mic, clip.far_end))
        voice = at_level(talkers.draw(rng, len(echo) / RATE, RATE)[0], 10 * np.log10(np.mean(echo**2)) - under_db)
        yield echo, far_end, voice


def _mixtures(
    rng: np.random.Generator, talkers: Talkers, clips: list[Clip], under_db: float
) -> Iterator[tuple[NDArray[Any], list[NDArray[Any]]]]:
    """The known speech, and what each of HEARD makes of it."""
    for echo, far_end, voice in _with_speech(rng, talkers, clips, under_db):
        voice[: ALONE_S * RATE] = 0
        outputs = [output(system, echo + voice, far_end, RATE) for system in HEARD]
        lags = (correlate(out, voice)[len(voice) - 1 :][: round(LONGEST_LATENCY_S * RATE)].argmax() for out in outputs)
        yield (
            voice[ALONE_S * RATE :],
            [np.roll(out, -lag)[ALONE_S * RATE :] for out, lag in zip(outputs, lags, strict=True)],
        )


def intelligibility_table(talkers: Talkers, clips: list[Clip]) -> str:
    stoi, rng, rows = require("pystoi", "peers", "ESTOI").stoi, np.random.default_rng(0), []
    for under_db in (0, UNDER_DB):
        mixtures = _mixtures(rng, talkers, clips, under_db)
        scores = [[stoi(voice, out, RATE, extended=True) for out in outputs] for voice, outputs in mixtures]
        rows.append([f"voice {under_db} dB under the echo", *(f"{100 * mean:.0f}" for mean in np.mean(scores, 0))])
    return markdown_table(["ESTOI, %", *HEARD], rows)


def word_table(talkers: Talkers, clips: list[Clip], recogniser: Recogniser) -> str:
    counts = []
    for voice, outputs in _mixtures(np.random.default_rng(0), talkers, clips * WORD_ROUNDS, UNDER_DB):
        said = recogniser.words(voice)
        counts.append([len(said), *(recogniser.wrong(said, out) for out in outputs)])
    total, *wrong = np.sum(counts, 0)
    row = [f"voice {UNDER_DB} dB under the echo", *(f"{100 * count / total:.0f}" for count in wrong)]
    return markdown_table([f"wrong of {total} words, %", *HEARD], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, metavar="DIR", help="see tools/benchmarks/clips.py")
    parser.add_argument("--speech", type=Path, metavar="DIR", help="one file per talker (default: synthetic voices)")
    parser.add_argument("--room", type=Path, metavar="FILE", help="measured responses (default: simulated ones)")
    parser.add_argument("--music", type=Path, metavar="DIR", help="three pieces or more, for the sound effects")
    parser.add_argument("--sounds", type=Path, metavar="DIR", help="songs, coughs and the like, as KIND_NAME.flac")
    parser.add_argument(
        "--whisper", metavar="MODEL", help="count word errors on the recordings with this, such as base"
    )
    args = parser.parse_args()
    recogniser = Recogniser(args.whisper) if args.whisper else None
    logging.getLogger().setLevel(logging.ERROR)
    talkers, rirs = Talkers(args.speech), random_paths(np.random.default_rng(0), 8, RATE)
    if args.room is not None:
        measured, rate, _ = read_responses(args.room)[0]
        rirs = resample(measured[:, 0], rate, RATE)
    print(burst_table(talkers, rirs), flush=True)
    print(agent_table(talkers, rirs), flush=True)
    if args.sounds is not None:
        print(room_table(talkers, rirs, args.sounds), flush=True)
    if args.music is not None:
        print(effect_tables(talkers, Talkers(args.music), rirs), flush=True)
    if args.recordings is not None:
        clips = read_clips(args.recordings)
        print(intelligibility_table(talkers, clips), flush=True)
        print(opening_table(talkers, clips), flush=True)
        print(rating_tables(clips), flush=True)
        if recogniser is not None:
            print(word_table(talkers, clips, recogniser))


if __name__ == "__main__":
    run_tool(main)
