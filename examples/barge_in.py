"""Play a prompt, and stop it as soon as someone talks over it.

python examples/barge_in.py prompt.wav [DEVICE]
"""

import sys

import soundfile

from rtaec import LiveCanceller

STEP_S = 0.02


def main(prompt: str, device: str | None = None) -> None:
    audio, rate = soundfile.read(prompt, always_2d=True)
    with LiveCanceller(device, sample_rate=rate, loudspeakers=audio.shape[1]) as live:
        live.play(audio)
        while live.playing:
            live.read(round(STEP_S * rate))  # clean audio, for your speech recogniser
            if live.talking:
                live.stop_playback()
                print(f"interrupted after {live.stats.seconds:.1f} s")
                return
    print("played to the end")


if __name__ == "__main__":
    main(*sys.argv[1:])
