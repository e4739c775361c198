"""Motors, gears and fans that start, glide and stop. Their whine has a pitch, and is no voice."""

import numpy as np
from numpy.random import Generator
from scipy import signal

from tools.train.corpus import RATE, Signal
from tools.train.sources import active_level, at, equaliser, gain, hiss, log_uniform, spurts, wander

PERIOD = 512  # samples of the table that holds one turn's waveform
VOICE_LIKE, VOICE_HZ = 0.6, (130, 500)  # share of the motors that are given a voice's pitch, since they teach the most


def _speed(rng: Generator, count: int) -> Signal:
    """From zero to about one."""
    speed, shortest_s, manner = np.zeros(count), log_uniform(rng, 0.15, 1.5), rng.choice(3, p=[0.2, 0.4, 0.4])
    for span in spurts(rng, count, at(rng.uniform(0, 2)), (shortest_s, 4 * shortest_s), (0.01, 2)):
        length = span.stop - span.start
        if manner == 0:  # it runs at a set speed
            speed[span] = rng.uniform(0.4, 1)
        elif manner == 1:  # a joint speeds up and slows down
            speed[span] = rng.uniform(0.4, 1) * np.hanning(length) ** rng.uniform(0.3, 1)
        else:  # it follows something
            speed[span] = np.minimum(1.3, 0.6 * np.abs(wander(rng, length, log_uniform(rng, 0.12, 1))))
    keep = np.exp(-1 / at(log_uniform(rng, 0.005, 0.15)))
    return signal.lfilter([1 - keep], [1, -keep], speed + 1e-6)


def _motor(rng: Generator, count: int) -> Signal:
    top_hz = log_uniform(rng, *VOICE_HZ) if rng.random() < VOICE_LIKE else log_uniform(rng, 70, 1200)
    speed, idle = _speed(rng, count), rng.uniform(0.05, 0.8)
    hz = top_hz * (idle + (1 - idle) * speed) * (1 + log_uniform(rng, 1e-4, 0.015) * wander(rng, count, 0.02))
    orders = np.arange(1, 1 + int(min(rng.integers(3, 40), 0.49 * RATE / hz.max())))
    sizes = orders ** -rng.uniform(0, 1.3) * gain(rng.normal(0, rng.uniform(2, 9), len(orders)))
    turn = np.linspace(0, 1, PERIOD + 1)
    table = sizes @ np.sin(2 * np.pi * (orders[:, None] * turn + rng.choice([0, 1]) * rng.random((len(orders), 1))))
    whine = np.interp(np.cumsum(hz / RATE) % 1, turn, table / table.std())
    audio = (whine + hiss(rng, count) * gain(rng.uniform(-30, 3))) * speed ** rng.uniform(0.4, 1.5)
    return signal.oaconvolve(audio.astype(np.float32), equaliser(rng, rng.uniform(0, 6), 60, RATE))[:count]


def machine(rng: Generator, count: int) -> Signal:
    """One or two motors, at an active level of one."""
    audio = np.sum([_motor(rng, count) for _ in range(1 + (rng.random() < 0.2))], 0)
    return (audio / active_level(audio)).astype(np.float32)
