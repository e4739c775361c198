"""Play a file and record the microphone without its echo, in your own sounddevice loop.

python examples/sounddevice_loop.py prompt.wav clean.wav [DEVICE]
"""

import queue
import sys
from typing import Any

import sounddevice
import soundfile

from rtaec import EchoCanceller

BLOCK = 512


def main(prompt: str, output: str, device: str | None = None) -> None:
    info = soundfile.info(prompt)  # the device must support this file's rate
    blocks = list(soundfile.blocks(prompt, BLOCK, dtype="float32", always_2d=True, fill_value=0))
    canceller = EchoCanceller(info.samplerate, loudspeakers=info.channels)  # before the stream: it may compile
    to_play, captured = iter(blocks), queue.SimpleQueue[Any]()

    def callback(mic: Any, far_end: Any, *_: Any) -> None:
        far_end[:] = next(to_play, 0)
        captured.put((mic.copy(), far_end.copy()))  # together, so that they stay paired

    with (
        soundfile.SoundFile(output, "w", info.samplerate, 1) as clean,
        sounddevice.Stream(info.samplerate, BLOCK, device, (1, info.channels), "float32", callback=callback),
    ):
        for _ in blocks:
            clean.write(canceller.process(*captured.get(timeout=5)))
    print(f"echo reduced by {canceller.stats.erle_db:.0f} dB")


if __name__ == "__main__":
    main(*sys.argv[1:])
