"""The side outputs and the closing summary of `process`, `run` and `demo`."""

import argparse
import dataclasses
import json
import logging
from collections.abc import Iterable
from pathlib import Path

from rtaec.audiofile.reader import STANDARD
from rtaec.audiofile.writer import output_format, write_audio
from rtaec.engine.running import Core
from rtaec.engine.stats import Stats, summary_rows
from rtaec.evaluation.trace import Trace
from rtaec.offline.process import Job, Result, process_recording
from rtaec.support.safe_writing import check_output, write_text

STATS_VERSION = 1


def check_outputs(args: argparse.Namespace, inputs: Iterable[Path | str | None]) -> None:
    """No output may be an input, or another output."""
    taken = [Path(path) for path in (*inputs, args.config, args.bank) if path is not None]
    for path in (args.learn, args.output, args.stats, args.save_response, args.report):
        if path not in (None, STANDARD):
            check_output(path, taken)
            taken += [] if path.is_char_device() else [path]
    for path in filter(None, (args.output, args.save_response)):
        output_format(path)


def process_with_report(job: Job, report: Path | None) -> Result:
    if report is None:
        return process_recording(job)
    from rtaec.evaluation.report import write_report

    result = process_recording(job, trace := Trace())
    write_report(report, job, result, trace)
    return result


def conclude(args: argparse.Namespace, stats: Stats, canceller: Core) -> None:
    if args.stats is not None:
        write_text(args.stats, json.dumps({"version": STATS_VERSION} | dataclasses.asdict(stats), indent=2) + "\n")
    if args.save_response is not None:
        response = canceller.impulse_response
        write_audio(args.save_response, response.reshape(-1, response.shape[2]).T, canceller.sample_rate)
    logging.getLogger("rtaec").info("%s", ", ".join(f"{name} {value}" for name, value in summary_rows(stats).items()))
