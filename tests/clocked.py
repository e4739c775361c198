"""A sound card with two clocks, and an event loop whose time skips ahead instead of passing."""

import asyncio
import contextlib
import inspect
import math
import selectors
import time
from unittest import mock

import numpy as np
from kit import RATE
from scipy.signal import fftconvolve

from rtaec.evaluation.scenes import noise, random_paths, speech
from rtaec.support.samples import from_frames

OUT_RATE = 24000
FRAME = 320  # of the microphone: 20 ms
BUFFER_S = 0.03  # a write blocks while more than this is left to play
DRIFT = 40e-6  # of the loudspeaker's clock
LATENESS_S = 0.002  # timers fire up to this late
TAPS, PHASES, CUTOFF = np.arange(-47, 49), 4096, 0.9 * RATE / OUT_RATE  # of the way between the two clocks
_offsets = TAPS - np.arange(PHASES)[:, None] / PHASES
SINCS = CUTOFF * np.sinc(CUTOFF * _offsets) * np.cos(np.pi * _offsets / len(TAPS)) ** 2


class _SkippingLoop(asyncio.SelectorEventLoop):
    """Time stands still while a thread of its executor works."""

    def __init__(self):
        self.now, self._working, self._rng = 1e6, set(), np.random.default_rng(0)
        selector = selectors.DefaultSelector()
        wait = selector.select

        def skip(timeout):
            if timeout != 0 and (self._working or timeout is None):
                return wait(0.05)
            if not (events := wait(0)) and timeout:
                self.now += timeout + LATENESS_S * self._rng.random()
            return events

        selector.select = skip
        super().__init__(selector)

    def run_in_executor(self, executor, function, *args):
        """A coroutine stands for a call that blocks on a device, during which time does pass."""
        if inspect.iscoroutinefunction(function):
            return asyncio.shield(self.create_task(function(*args)))  # as a thread, it cannot be cancelled
        self._working.add(job := super().run_in_executor(executor, function, *args))
        job.add_done_callback(self._working.discard)
        return job


def run_in_simulated_time(coroutine):
    loop = _SkippingLoop()
    with contextlib.ExitStack() as stack:
        for clock in ("time", "monotonic", "perf_counter"):
            stack.enter_context(mock.patch.object(time, clock, lambda: loop.now))
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            return runner.run(coroutine)


def pcm(samples):
    return from_frames(samples, np.int16).tobytes()


def samples(audio):
    return np.frombuffer(audio, np.int16) / 2**15


class Card:
    """Once the loudspeaker has run dry, it starts again with the next write. `delay_s` is from it to the microphone."""

    def __init__(self, seconds, delay_s, seed=0):
        self.rng = np.random.default_rng(seed)
        self._path, self._delay_s = random_paths(self.rng, 1, RATE)[0], delay_s
        self._played, self._written, self._opened_at = np.zeros((seconds + 9) * OUT_RATE), 0, None
        self.echo, self.voice = np.zeros((seconds + 1) * RATE), np.zeros(seconds * RATE)

    def reply(self, seconds):
        return speech(self.rng, seconds, OUT_RATE)

    def talk(self, start_s, seconds):
        self.voice[round(start_s * RATE) :][: round(seconds * RATE)] = speech(self.rng, seconds, RATE, "user")

    @property
    def now_s(self):
        self._opened_at = self._opened_at or time.monotonic()
        return time.monotonic() - self._opened_at

    async def until(self, seconds):
        await asyncio.sleep(seconds - self.now_s)

    def put(self, sound, wait_s=0):
        """Returns the time until which a write of this sound blocks. Once dry, it starts `wait_s` later."""
        now = math.ceil(self.now_s * OUT_RATE * (1 + DRIFT))
        start = self._written if self._written >= now else now + round(wait_s * OUT_RATE)
        self._written = start + len(sound)
        self._played[start : self._written] = sound[: max(0, len(self._played) - start)]
        return self._written / OUT_RATE / (1 + DRIFT) - BUFFER_S

    async def write(self, sound):
        await self.until(self.put(sound))

    def frame(self, start):
        """The microphone's frame from this sample on, once its time has passed."""
        at = ((start + np.arange(FRAME)) / RATE - self._delay_s) * OUT_RATE * (1 + DRIFT)
        whole, phase = np.divmod(np.rint(at * PHASES).astype(int), PHASES)
        heard = fftconvolve(np.einsum("ij,ij->i", self._played[whole[:, None] + TAPS], SINCS[phase]), self._path)
        self.echo[start : start + len(heard)] += heard
        return self.echo[start : start + FRAME] + self.voice[start : start + FRAME] + noise(self.rng, FRAME, -75)

    async def capture(self):
        for start in range(0, len(self.voice), FRAME):
            await self.until((start + FRAME) / RATE)
            yield self.frame(start)

    def removed_db(self, clean, start_s, stop_s):
        span = slice(round(start_s * RATE), round(stop_s * RATE))
        return 10 * np.log10(np.sum(self.echo[span] ** 2) / np.sum(clean[span] ** 2))

    def voice_in(self, clean):
        """The talker's latency in ms, and gain in dB."""
        lags = fftconvolve(clean, self.voice[::-1])[len(self.voice) - 1 :]
        return 1000 * lags.argmax() / RATE, 20 * np.log10(lags.max() / np.sum(self.voice**2))
