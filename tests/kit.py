"""What several test files share."""

import contextlib
import io
import logging
import os
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import soundfile
from hypothesis import strategies as st

from rtaec import EchoCanceller
from rtaec.cli.main import main
from rtaec.evaluation.measures import erle_db
from rtaec.evaluation.scenes import VOICES, echo_of, noise, random_paths, speech

RATE = 16000
SEED = int(os.environ.get("RTAEC_SEED", 0))  # moves every scene and `rng`, to show a bound that fits only one draw
ROOT = Path(__file__).resolve().parents[1]
RTAEC = [sys.executable, "-m", "rtaec"]
seeds = st.integers(0, 2**32 - 1)


def normal(rng, *shape):
    return rng.standard_normal(shape).astype(np.float32)


def needs(install, *programs):
    if not all(map(shutil.which, programs)):
        pytest.skip(f"to run this: {install}")


def not_on_windows(reason):
    return pytest.mark.skipif(sys.platform == "win32", reason=reason)


def files_up_to(size):
    """For `preexec_fn`: a disk that is full beyond so many bytes."""
    resource = pytest.importorskip("resource")
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def tiny_corpus(folder, rng):
    """To train on. Its songs and short sounds are two notes with silence between them."""
    notes = np.tile(np.pad(np.sin(np.arange(RATE // 2) / 5), (0, RATE // 2)), 2)
    sounds = {f"speech/{voice}": speech(rng, 6, RATE, voice) for voice in VOICES}
    sounds |= {f"{kind}/a": noise(rng, RATE, -30) for kind in ("noise", "music")}
    sounds |= dict.fromkeys(["singing/song_a", "singing/held-vowel_a", "singing/flute_a", "non-speech/dog_a"], notes)
    for name, sound in (sounds | {"rooms/a": random_paths(rng, 1, RATE)[0]}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        soundfile.write(folder / f"{name}.wav", sound, RATE, "FLOAT")
    return folder


class Done(NamedTuple):
    status: int
    out: str
    err: str


def rtaec(*args):
    """Run the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main(list(map(str, args)))
        except SystemExit as stop:
            status = stop.code
    logging.getLogger("rtaec").setLevel(logging.NOTSET)
    return Done(status, out.getvalue(), err.getvalue())


def refused(done, *words):
    assert done.status == 2, done.err
    assert all(str(word) in done.err for word in words), done.err
    return True


def run(mic, far_end, rate=RATE, bank=None, learn=None, config=None, **keys):
    """The aligned output and the canceller; linear unless the keys say otherwise."""
    channels = [x.shape[1] if x.ndim == 2 else 1 for x in (far_end, mic)]
    with EchoCanceller(rate, *channels, bank, config or {"linear": True} | keys, learn=learn) as canceller:
        return np.concatenate([canceller.process(mic, far_end), canceller.flush()])[canceller.latency :], canceller


def level_db(signal):
    return 10 * np.log10(np.mean(np.square(signal)) + 1e-30)


def median_and_worst(measure, draws=7, worst=min):
    """Of `measure(rng)` over several draws of rooms and voices."""
    figures = [measure(np.random.default_rng([SEED, draw])) for draw in range(draws)]
    return np.median(figures), worst(figures)


def switched(before, after, second, rate=RATE):
    return np.concatenate([before[: round(second * rate)], after[round(second * rate) :]])


class Scene:
    """Speech through a small room, 30 ms late, over a little noise."""

    def __init__(self, seed=0, seconds=16, rate=RATE, loudspeakers=1):
        rng = self.rng = np.random.default_rng(seed + SEED)
        self.rate, self.paths = rate, random_paths(rng, loudspeakers, rate)
        self.far = np.stack([speech(rng, seconds, rate, VOICES[n % 2]) for n in range(loudspeakers)], 1)
        self.voice, self.hiss = speech(rng, seconds, rate, "user"), noise(rng, len(self.far), -75)
        self.echo = self.echo_at(30)
        self.mic = self.echo + self.hiss

    def echo_at(self, delay_ms, paths=None):
        return echo_of(self.far, self.paths if paths is None else paths, delay_ms * self.rate / 1000)

    def erle(self, start, stop, echo=None, far=None, near=0.0, **more):
        echo = self.echo if echo is None else echo
        out, self.canceller = run(echo + near + self.hiss, self.far if far is None else far, self.rate, **more)
        return erle_db(echo, out - near, self.rate, start, stop)

    def save(self, folder):
        soundfile.write(folder / "mic.wav", self.mic, self.rate, "FLOAT")
        soundfile.write(folder / "far.wav", self.far, self.rate, "FLOAT")
        return ["--mic", folder / "mic.wav", "--far-end", folder / "far.wav"]
