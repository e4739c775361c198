"""A voice agent's loop, with playback and capture on threads of their own. It stops a reply when someone talks.

python examples/voice_agent.py DEVICE reply.wav [reply.wav ...]
"""

import sys
import threading
import time
from typing import Any

import sounddevice
import soundfile
import soxr

from rtaec import EchoCanceller

STEP_S = 0.02  # of playback and of capture
THINKING_S = 1.0  # between replies


def capture(aec: EchoCanceller, microphone: Any, interrupted: threading.Event, done: threading.Event) -> None:
    while not done.is_set():
        aec.process(microphone.read(round(STEP_S * aec.sample_rate))[0])  # clean audio, for your speech recogniser
        if aec.talking:
            interrupted.set()


def speak(aec: EchoCanceller, loudspeaker: Any, path: str, interrupted: threading.Event) -> None:
    reply, rate = soundfile.read(path, dtype="float32", always_2d=True)
    sound, step = soxr.resample(reply.mean(1), rate, loudspeaker.samplerate), round(STEP_S * loudspeaker.samplerate)
    interrupted.clear()
    aec.queue_far_end(reply.mean(1), rate)  # whole, at its own rate, and before any of it is played
    for start in range(0, len(sound), step):
        if interrupted.is_set():
            aec.clear_far_end()
            print(f"{path}: interrupted after {start / loudspeaker.samplerate:.1f} s")
            return
        loudspeaker.write(sound[start : start + step])
    print(f"{path}: played to the end")


def main(device: str, *replies: str) -> None:
    rate = round(sounddevice.query_devices(device, "input")["default_samplerate"])
    aec = EchoCanceller(rate, config="recognition")
    interrupted, done = threading.Event(), threading.Event()
    with (
        sounddevice.InputStream(aec.sample_rate, device=device, channels=1) as microphone,
        sounddevice.OutputStream(device=device, channels=1) as loudspeaker,
    ):
        listener = threading.Thread(target=capture, args=(aec, microphone, interrupted, done))
        listener.start()
        try:
            for path in replies:
                speak(aec, loudspeaker, path, interrupted)
                while aec.talking:
                    time.sleep(STEP_S)
                time.sleep(THINKING_S)
        finally:
            done.set()
            listener.join()


if __name__ == "__main__":
    main(*sys.argv[1:])
