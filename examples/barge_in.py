"""Play a prompt, and stop it as soon as someone talks over it.

python examples/barge_in.py prompt.wav [DEVICE]
"""

import sys

import soundfile

from rtaec import LiveCanceller

TALKING = 0.8  # near-end activity
STEP_S, ENOUGH_S = 0.02, 0.2  # a click or a cough is shorter


def main(prompt: str, device: str | None = None) -> None:
    audio, rate = soundfile.read(prompt, always_2d=True)
    with LiveCanceller(device, sample_rate=rate, loudspeakers=audio.shape[1]) as live:
        live.play(audio)
        talked_s = 0.0
        while live.playing:
            live.read(round(STEP_S * rate))  # clean audio, for your speech recogniser
            talked_s = talked_s + STEP_S if live.stats.near_end_activity > TALKING else 0.0
            if talked_s >= ENOUGH_S:
                live.stop_playback()
                print(f"interrupted after {live.stats.seconds:.1f} s")
                return
    print("played to the end")


if __name__ == "__main__":
    main(*sys.argv[1:])
