"""A room in a pipe: it runs a recorder of stereo float32, and writes what one microphone would hear of that."""

import signal
import subprocess
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

BLOCK = 2048  # frames


def _convolve(recorder: list[str], paths: NDArray[Any], near_end: NDArray[Any]) -> None:
    size = 2 ** int(np.ceil(np.log2(paths.shape[1] + BLOCK)))
    spectra, ringing, position = np.fft.rfft(paths, size), np.zeros(size), 0
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # which closes the recorder's pipe, and so ends it
    with subprocess.Popen(recorder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        while child.stdout is not None and len(raw := child.stdout.read(8 * BLOCK)) == 8 * BLOCK:
            played = np.frombuffer(raw, np.float32).reshape(-1, 2).T
            ringing += np.fft.irfft((spectra * np.fft.rfft(played, size)).sum(0))
            heard = ringing[:BLOCK] + near_end[np.arange(position, position + BLOCK) % len(near_end)]
            sys.stdout.buffer.write(heard.astype(np.float32).tobytes())
            sys.stdout.buffer.flush()
            if position == 16 * BLOCK:  # by when the player has filled its buffer
                print("ready", file=sys.stderr, flush=True)
            ringing, position = np.pad(ringing[BLOCK:], (0, BLOCK)), position + BLOCK


if __name__ == "__main__":
    _convolve(sys.argv[2:], **np.load(sys.argv[1]))
