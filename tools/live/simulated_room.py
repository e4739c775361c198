"""A sound card that needs no hardware: a private JACK server, and a client that plays the part of a room.

The client has the ports room:speaker_N and room:mic_N. PortAudio lists it as "room", and through
ALSA's jack plugin as "(hw:1,0)". Needs jackd2, libasound2-plugins and the JACK-Client package.
"""

import contextlib
import dataclasses
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

INSTALL = "sudo apt install jackd2 libportaudio2 libasound2-plugins"
LONGEST_PERIOD = 4096  # frames

# ALSA reads what follows the colon of the listed name as arguments of "Room Card".
_ASOUNDRC = """
pcm.room_ports {
    type jack
    playback_ports { 0 room:speaker_1 1 room:speaker_2 }
    capture_ports { 0 room:mic_1 1 room:mic_2 }
}
pcm."Room Card" { @args [ X Y ] @args.X { type string } @args.Y { type string } type empty slave.pcm room_ports }
pcm."Room Card: - (hw:1,0)" { type null }
pcm.standin { @args [ CARD ] @args.CARD { type string } type empty slave.pcm room_ports }
"""


@dataclasses.dataclass
class Card:
    environment: dict[str, str]
    server: subprocess.Popen[Any]


@contextlib.contextmanager
def running(command: Sequence[Any], environment: dict[str, str], **streams: Any) -> Iterator[subprocess.Popen[Any]]:
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | streams
    with subprocess.Popen(list(map(str, command)), env=environment, **streams) as child:
        try:
            yield child
        finally:
            child.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(2)
            child.kill()


@contextlib.contextmanager
def room(
    folder: Path,
    environment: dict[str, str],
    paths: NDArray[Any],
    near_end: NDArray[Any] | None,
    wrapper: Sequence[str] = (),
) -> Iterator[subprocess.Popen[Any]]:
    """Run the client. `paths` is (microphones, loudspeakers, taps); `near_end` is looped into the first microphone."""
    np.savez(folder / "simulated-room.npz", paths=paths, near_end=np.zeros(1) if near_end is None else near_end)
    with running(
        [*wrapper, sys.executable, __file__, folder / "simulated-room.npz"], environment, stdout=subprocess.PIPE
    ) as client:
        if client.stdout is None or not client.stdout.readline():
            raise RuntimeError(f"the simulated room did not start; {INSTALL}")
        yield client


@contextlib.contextmanager
def sound_card(
    folder: Path, rate: int, paths: NDArray[Any], near_end: NDArray[Any] | None = None, synchronous: bool = True
) -> Iterator[Card]:
    """A synchronous server waits for its clients, so it loses no audio on a busy machine."""
    import filelock  # not needed by the client, which should start quickly

    (folder / ".asoundrc").write_text(_ASOUNDRC)
    name = "rtaec-simulated"  # JACK keeps a slot for each name that was ever killed, and has only eight
    environment = os.environ | {"HOME": str(folder), "JACK_DEFAULT_SERVER": name}
    environment |= {"JACK_NO_START_SERVER": "1", "JACK_NO_AUDIO_RESERVATION": "1"}
    mode = ["--sync"] if synchronous else []
    command = ["jackd", "-n", name, "--no-realtime", *mode, "-d", "dummy", "-r", rate, "-p", 512]
    turn = filelock.FileLock(Path(tempfile.gettempdir(), f"{name}-{os.getuid()}.lock"))  # of several test runs
    with turn, running(command, environment) as server:
        subprocess.run(["jack_wait", "--wait", "--timeout", "10"], env=environment, check=True, capture_output=True)
        with room(folder, environment, paths, near_end):
            yield Card(environment, server)


def _serve(paths: NDArray[Any], near_end: NDArray[Any]) -> None:
    import jack

    client, finished = jack.Client("room", use_exact_name=True, no_start_server=True), threading.Event()
    microphones, loudspeakers, taps = paths.shape
    speakers = [client.inports.register(f"speaker_{n + 1}") for n in range(loudspeakers)]
    mics = [client.outports.register(f"mic_{n + 1}") for n in range(microphones)]
    size = 2 ** int(np.ceil(np.log2(taps + LONGEST_PERIOD)))
    spectra, ringing, position = np.fft.rfft(paths, size), np.zeros((microphones, size)), 0

    def process(frames: int) -> None:
        nonlocal ringing, position
        played = np.fft.rfft([port.get_array() for port in speakers], size)
        ringing += np.fft.irfft((spectra * played).sum(1))
        ringing[0, :frames] += near_end[np.arange(position, position + frames) % len(near_end)]
        for port, heard in zip(mics, ringing, strict=True):
            port.get_array()[:] = heard[:frames]
        ringing, position = np.pad(ringing[:, frames:], ((0, 0), (0, frames))), position + frames

    client.set_process_callback(process)
    client.set_shutdown_callback(lambda *_: finished.set())
    signal.signal(signal.SIGTERM, lambda *_: finished.set())
    with client:
        print("ready", flush=True)
        while not finished.wait(0.1):
            pass


if __name__ == "__main__":
    _serve(**np.load(sys.argv[1]))
