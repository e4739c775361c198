"""rtaec check"""

import argparse
import logging
import tempfile
from pathlib import Path
from typing import Any

from rtaec.cli.devices import open_backend, refuse_foreign_options
from rtaec.cli.options import add_command, add_device_options, add_settings, channel_list, read_config
from rtaec.errors import RtaecError


def add_to(commands: Any) -> None:
    parser = add_command(commands, "check", "play ten seconds of speech, and tell whether its echo is removed", run)
    add_device_options(parser)
    add = parser.add_argument
    add("--virtual", action="store_true", help="test the way through rtaec run --virtual")
    add("--mic-channels", type=channel_list, metavar="N[,N]", help="which of its channels are microphones, from 1")
    add("--far-end-channels", type=channel_list, metavar="N[,N]", help="which of them are a hardware loopback")
    add("--record", type=Path, metavar="DIR", help="keep the run, for a bug report or rtaec process --replay")
    add_settings(parser)
    parser.set_defaults(jack=False, microphones=None, far_end=[], send_to=None)


def run(args: argparse.Namespace) -> None:
    refuse_foreign_options(args)
    config = read_config(args)

    import numpy as np
    import soundfile

    from rtaec.audiofile.recorded_run import FAR_END, MIC, make_folder
    from rtaec.evaluation.scenes import speech
    from rtaec.live.commands.check import SPEECH_S, Prompt, judge, measure
    from rtaec.live.commands.run import RunOptions, run_live
    from rtaec.live.session import Session

    with tempfile.TemporaryDirectory() as name:
        folder, output = args.record or Path(name), Path(name, "clean.wav")
        make_folder(folder)
        backend = open_backend(args, 1, args.far_end_channels)
        session = Session(backend, args.bank, config, None)
        playback = session.playback
        prompt = Prompt(speech(np.random.default_rng(0), SPEECH_S, playback.rate), playback.rate)
        logging.getLogger("rtaec").info("playing speech at a moderate level; please keep quiet for ten seconds")
        stats = run_live(session, RunOptions([prompt], output=output, record=folder))
        signals = (soundfile.read(path, always_2d=True)[0] for path in (folder / MIC, folder / FAR_END, output))
        levels = measure(next(signals), next(signals), next(signals), backend.rate)
    if levels is None:
        raise RtaecError("the check was stopped before its end; let it run for ten seconds")
    verdict, found = judge(levels, stats), stats.delay_ms is not None
    rows = {
        "microphone": f"{backend.name}, {backend.rate} Hz",
        "loudspeaker": f"{playback.name}, {playback.rate} Hz",
        "system audio": backend.tapped,
        "levels": f"far end {levels.far_end_dbfs:.0f}, microphone {levels.mic_dbfs:.0f}, "
        f"its noise {levels.noise_dbfs:.0f}, output {levels.output_dbfs:.0f} dBFS",
        "delay": f"{stats.delay_ms:.1f} ms" if found else "no echo found",
        "drift": f"{round(stats.drift_ppm):+d} ppm" if found else None,
        "dropouts": str(stats.dropouts),
        "echo removed": f"{levels.removed_db:.0f} dB" if found else None,
        "verdict": verdict.text,
    }
    print("\n".join(f"{label:14}{value}" for label, value in rows.items() if value is not None))
    if not verdict.passed:
        kept = f"{args.record} holds the run" if args.record else "--record DIR keeps the run"
        raise RtaecError(f"the check failed; {kept} for a bug report")
