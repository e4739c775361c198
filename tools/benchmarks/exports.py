"""The C library beside SpeexDSP, and the WebAssembly beside AEC3's. For Linux, with libspeexdsp-dev and `npm ci`."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtaec import Config, EchoCanceller
from rtaec.evaluation.bench import scene
from rtaec.support.samples import from_frames
from tools.tool import markdown_table, run_tool

SECONDS, PASSES, STREAMS, PIECES_PER_S = 20.0, 3, 100, 50
SOURCE = Path(__file__)


def _numbers(*command: object) -> NDArray[np.float64]:
    return np.array(subprocess.check_output(list(map(str, command))).split(), float)


def _python_load(audio: NDArray[np.int16], rate: int) -> float:
    canceller, pieces = EchoCanceller(rate), audio.reshape(2, -1, rate // PIECES_PER_S)
    began = time.process_time()
    for mic, far_end in zip(*pieces, strict=True):
        canceller.process(mic, far_end)
    return (time.process_time() - began) / SECONDS


def _column(program: Path, package: Path, rate: int, file: Path) -> dict[str, str]:
    mic, far_end = scene(Config(), rate, 1, 1, None, SECONDS)
    (audio := from_frames(np.stack([mic.ravel(), far_end.ravel()]), np.int16)).tofile(file)
    python = min(_python_load(audio, rate) for _ in range(PASSES))
    alone, crowded = (
        np.min([_numbers(program, rate, count, file) for _ in range(PASSES)], 0).reshape(2, 3) for count in (1, STREAMS)
    )
    wasm, aec3 = _numbers("node", SOURCE.with_suffix(".mjs"), package, rate, file)
    return {
        "C, one stream: time relative to the Python class": f"{alone[0, 0] / python:.2f}",
        "and to SpeexDSP": f"{alone[0, 0] / alone[1, 0]:.2f}",
        f"C, {STREAMS} streams in turns: time relative to SpeexDSP": f"{crowded[0, 0] / crowded[1, 0]:.2f}",
        "streams that would fill a core": f"{1 / crowded[0, 0]:.0f}",
        "ms to make a stream": f"{crowded[0, 1]:.1f}",
        "MB for each stream; SpeexDSP's": f"{crowded[0, 2]:.1f}; {crowded[1, 2]:.1f}",
        "WebAssembly: time relative to C": f"{wasm / alone[0, 0]:.1f}",
        "and to AEC3 as WebAssembly": f"{wasm / aec3:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", type=Path, help="written by rtaec export c")
    parser.add_argument("package", type=Path, help="written by rtaec export npm")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        program, sources = Path(folder, "exports"), (SOURCE.with_suffix(".c"), args.library / "lib/librtaec.a")
        _numbers("cc", "-O2", f"-I{args.library}/include", *sources, "-lspeexdsp", "-lm", "-o", program)
        low, high = (_column(program, args.package, rate, Path(folder, "audio.raw")) for rate in (16000, 48000))
    print(markdown_table(["", "16 kHz", "48 kHz"], ([name, low[name], high[name]] for name in low)))


if __name__ == "__main__":
    run_tool(main)
