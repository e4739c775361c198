"""Compiling in other processes: on every core, and without holding this one's GIL.

They are plain interpreters that talk through pipes. multiprocessing would run the user's script again, and needs a
folder or shared memory that a container may not have.
"""

import concurrent.futures
import contextlib
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rtaec.support.machine import spare_bytes, usable_cores

JOBS_EACH = 10  # a worker takes as long to start as to compile about this many
WORKER_BYTES = 300 * 2**20  # its peak is about 250 MB
MOST_WORKERS = 8  # more would save a second at most
PATIENCE_S = 120  # with no result from any worker: the largest kernel takes a few seconds
_MARK = b"rtaec's result follows\n"  # Python's start, and whatever it imports, may print to the same pipe first
_PROGRAM = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {} import serve; serve()"
_VARIABLES = {"OPENBLAS_NUM_THREADS": "1", "NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING": "1"}  # both only cost time


def can_start() -> bool:
    """Not in a frozen or embedded Python, whose executable is another program."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith("python")


def worker_count(jobs: int) -> int:
    if not can_start():
        return 0
    return int(max(0, min(jobs // JOBS_EACH, usable_cores(), spare_bytes() / WORKER_BYTES, MOST_WORKERS)))


def _start(server: str, variables: Mapping[str, str]) -> "subprocess.Popen[bytes]":
    """In a session of its own, so that Ctrl-C reaches this process alone."""
    return subprocess.Popen(
        [sys.executable, "-P", *["-B"] * sys.dont_write_bytecode, "-c", _PROGRAM.format(server)],
        stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
        env={**os.environ, **_VARIABLES, **variables},
        start_new_session=True, creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )  # fmt: skip


def _send(worker: Any, message: object) -> None:
    pickle.dump(message, worker.stdin)
    worker.stdin.flush()


def _end(worker: "subprocess.Popen[bytes]") -> None:
    worker.kill()
    with contextlib.suppress(OSError), worker:
        pass


def share_out(
    jobs: Sequence[object], server: str = "rtaec.jit.kernels", variables: Mapping[str, str] | None = None
) -> Iterator[tuple[int, bytes | None]]:
    """Each job's number and result, as they come. It is None where no worker could do it.

    Each worker runs `serve` of the module `server`. Jobs that need `variables` in their environment cannot be done in
    this process, so they get a worker however few they are.
    """
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def ask(job: object) -> Any:
        if (worker := idle.get()) is None:  # one has died, perhaps for want of memory
            return idle.put(None)
        try:
            _send(worker, job)
            while (line := worker.stdout.readline()) and not line.endswith(_MARK):
                pass
            result = pickle.load(worker.stdout)
        except (OSError, ValueError, EOFError, pickle.UnpicklingError):
            worker = result = None
        idle.put(worker)
        return result

    count = max(worker_count(len(jobs)), bool(variables and can_start()))
    with concurrent.futures.ThreadPoolExecutor(count or 1) as pool, contextlib.ExitStack() as stack:
        for _ in range(count):
            with contextlib.suppress(OSError):
                stack.callback(_end, worker := _start(server, variables or {}))
                _send(worker, sys.path)
                idle.put(worker)
        if idle.empty():
            idle.put(None)
        asked = {pool.submit(ask, job): number for number, job in enumerate(jobs)}
        while asked:
            done, _ = concurrent.futures.wait(asked, PATIENCE_S, concurrent.futures.FIRST_COMPLETED)
            if not done:
                stack.close()
            for future in done:
                yield asked.pop(future), future.result()


def answer(work: Callable[..., bytes | None]) -> None:
    """A worker's life. It ends with its input, and so with the process that started it."""
    with open(os.dup(1), "wb") as results, contextlib.suppress(EOFError):
        os.dup2(2, 1)  # so that nothing is printed into the middle of a result
        while True:
            job = pickle.load(sys.stdin.buffer)
            try:
                result = work(*job)
            except Exception:  # the other process tries it again, and reports the error
                result = None
            results.write(_MARK + pickle.dumps(result))
            results.flush()
