"""Cleaning many recordings on any `concurrent.futures` executor."""

import concurrent.futures
import contextlib
import csv
import dataclasses
import hashlib
import io
import json
import logging
import multiprocessing
import os
import signal
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rtaec.canceller import EchoCanceller
from rtaec.config import ConfigLike, as_config
from rtaec.errors import InputError, RtaecError, require
from rtaec.offline.pair_list import Tracks, find_pairs
from rtaec.offline.process import Job, process_recording
from rtaec.support.progress import progress
from rtaec.support.safe_writing import check_output, create_folder, write_failed, write_text
from rtaec.support.signals import Signalled, unwinding_at_signals

JOURNAL = ".rtaec-batch.jsonl"  # one line per finished pair, so that a second run can resume
JOURNAL_VERSION = 1
# Fields that are newer than that version. They count only where they are set, so that older journals still match.
LATER_FIELDS = ("captured", "mic_track", "far_end_track", "mic_copy", "agc_dbfs", "suppression_in_talk", "beamform")
SUMMARY = "summary.csv"
CONNECT_S = 10


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A row of the summary. `status` is done, resumed or failed."""

    mic: str
    output: str
    status: str
    seconds: float | None = None
    erle_db: float | None = None
    delay_ms: float | None = None
    drift_ppm: float | None = None
    message: str = ""


def _failed(job: Job, error: object) -> Outcome:
    return Outcome(str(job.inputs.mic), str(job.output), "failed", message=str(error))


def _run(job: Job) -> Outcome:
    try:
        create_folder(job.output.parent)
        with unwinding_at_signals():
            stats = process_recording(job).stats
    except Signalled as stop:
        signal.raise_signal(stop.number)  # a worker would catch the exception, and go on to the next pair
        raise
    except (RtaecError, OSError) as error:
        return _failed(job, error)
    figures = (stats.seconds, stats.erle_db, stats.delay_ms, stats.drift_ppm)
    seconds, erle_db, delay_ms, drift_ppm = (None if value is None else round(value, 2) for value in figures)
    mic, message = str(job.inputs.mic), "; ".join(stats.warnings)
    return Outcome(mic, str(job.output), "done", seconds, erle_db, delay_ms, drift_ppm, message)


def _described(value: Any) -> str:
    """Its `repr`, less the later fields that are not set."""
    if not dataclasses.is_dataclass(value):
        return repr(value)
    fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
    shown = (f"{f.name}={_described(each)}" for f, each in fields if f.name not in LATER_FIELDS or each != f.default)
    return f"{type(value).__name__}({', '.join(shown)})"


def _fingerprint(job: Job) -> str:
    """Changes with the settings, and with any of the job's files."""
    files = [job.inputs.mic, *job.inputs.far_end, job.output, *([Path(job.bank)] if job.bank else [])]
    stamps = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, filter(os.path.exists, files))]
    return hashlib.sha256(f"({_described(job)}, {stamps})".encode(errors="replace")).hexdigest()


def _read_journal(path: Path) -> dict[str, Outcome]:
    finished = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with contextlib.suppress(ValueError, KeyError, TypeError):  # a kill can leave half a line
            entry = json.loads(line)
            if entry["version"] == JOURNAL_VERSION:
                finished[entry["fingerprint"]] = Outcome(**entry["outcome"] | {"status": "resumed"})
    return finished


def _write_summary(path: Path, outcomes: Sequence[Outcome]) -> None:
    text = io.StringIO()
    rows = [[field.name for field in dataclasses.fields(Outcome)], *map(dataclasses.astuple, outcomes)]
    csv.writer(text, lineterminator="\n").writerows(rows)
    write_text(path, text.getvalue())


def _plan(source: Path, folder: Path, config: ConfigLike, bank: str | None, tracks: Tracks) -> list[Job]:
    settings, bank = as_config(config), str(Path(bank).absolute()) if bank and Path(bank).is_file() else bank
    jobs = [Job(item.inputs, folder / item.output, settings, bank) for item in find_pairs(source, tracks)]
    taken = {path.resolve(): "an input" for job in jobs for path in (job.inputs.mic, *job.inputs.far_end)}
    for job in jobs:
        if (target := job.output.resolve()) in taken:
            raise InputError(f"the output {job.output} is also {taken[target]}; name outputs in an output column")
        taken[target] = f"the output of {job.inputs.mic}"
    return jobs


def process_batch(
    source: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    executor: concurrent.futures.Executor,
    *,
    config: ConfigLike = None,
    bank: str | None = None,
    force: bool = False,
    mic_track: int | None = None,
    far_end_track: int | None = None,
) -> list[Outcome]:
    """Clean the pairs of a folder or CSV list into `folder`. Finished ones are skipped unless `force`.

    The tracks are for recordings that hold both signals, unless a list names others.
    """
    source, folder, log = Path(source).absolute(), Path(folder).absolute(), logging.getLogger("rtaec")
    jobs = _plan(source, folder, config, bank, (mic_track, far_end_track))
    EchoCanceller()  # compiles once, rather than in every worker
    running: dict[concurrent.futures.Future[Outcome], Job] = {}
    try:
        create_folder(folder)
        check_output(folder / SUMMARY, [source])
        finished = {} if force else _read_journal(folder / JOURNAL)
        outcomes = {job: finished[key] for job in jobs if (key := _fingerprint(job)) in finished}
        running = {executor.submit(_run, job): job for job in jobs if job not in outcomes}
        with (folder / JOURNAL).open("a", buffering=1) as journal, progress("batch", len(running)) as advance:
            for future in concurrent.futures.as_completed(running):
                job = running[future]
                outcome = outcomes[job] = (
                    _failed(job, repr(future.exception())) if future.exception() else future.result()
                )
                if outcome.message:
                    log.warning("%s %s: %s", outcome.mic, outcome.status, outcome.message)
                if outcome.status == "done":
                    entry = {"fingerprint": _fingerprint(job), "outcome": dataclasses.asdict(outcome)}
                    journal.write("\n" + json.dumps({"version": JOURNAL_VERSION} | entry))
                advance(1)
    except OSError as error:
        raise write_failed(folder, error) from error
    finally:
        for future in running:
            future.cancel()
    _write_summary(folder / SUMMARY, ordered := [outcomes[job] for job in jobs])
    return ordered


@contextlib.contextmanager
def open_executor(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """Local processes, or the workers of a Dask scheduler."""
    if scheduler is None:
        with concurrent.futures.ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
        return
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_S)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler}; check the address, and that it runs"
        ) from error
    with client:
        yield client.get_executor(pure=False)
