"""Record a meeting that plays on the loudspeakers as two aligned tracks, and print who talks when.

python examples/note_taker.py FOLDER [SECONDS]

me.wav is the microphone without the echo, and them.wav is what the computer played. Ctrl-C ends it.
"""

import contextlib
import sys
from pathlib import Path

import numpy as np
import soundfile

from rtaec import LiveCanceller

RATE = 16000  # what most speech recognisers take
AUDIBLE = 0.003  # RMS: -50 dBFS


def main(folder: str, seconds: str = "inf") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    with (
        LiveCanceller(system_audio=True, sample_rate=RATE, loudspeakers=0) as live,
        soundfile.SoundFile(Path(folder, "me.wav"), "x", RATE, 1) as my_track,
        soundfile.SoundFile(Path(folder, "them.wav"), "x", RATE, 1) as their_track,
        contextlib.suppress(KeyboardInterrupt),
    ):
        last = None
        while (second := my_track.frames / RATE) < float(seconds):
            me, them = live.read_with_far_end(RATE // 2)  # give each to a recogniser of its own
            my_track.write(me)
            their_track.write(them.mean(axis=1))
            talker = "me" if live.talking else "them" if np.std(them) > AUDIBLE else last
            if talker != last:
                print(f"{second:7.1f} s  {talker}", flush=True)
            last = talker


if __name__ == "__main__":
    main(*sys.argv[1:])
