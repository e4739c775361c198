"""What loudspeakers, rooms, clocks and devices do to an echo. Each trouble is drawn by itself."""

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft, signal

from tools.train.corpus import RATE, Collection, Signal
from tools.train.sources import active_level, at, equaliser, gain, log_uniform, wander, white

STEP = 16  # samples between the points of a gain curve
PACKET = 320  # samples
_WINDOW = np.sin(np.pi * (np.arange(512, dtype=np.float32) + 0.5) / 512)


def peak_envelope(audio: Signal, release_s: float) -> Signal:
    """Peaks that decay, one for each STEP samples."""
    peaks = np.abs(np.pad(audio, (0, -len(audio) % STEP))).reshape(-1, STEP).T.copy().max(0)
    decay = np.arange(len(peaks)) * STEP / at(release_s)
    return np.exp(np.maximum.accumulate(np.log(peaks + 1e-9) + decay) - decay)


def gain_curve(points: Signal, count: int, smoothing_s: float) -> Signal:
    keep = np.exp(-STEP / at(smoothing_s))
    smooth = signal.lfilter([1 - keep], [1, -keep], points, zi=[keep * points[0]])[0].astype(np.float32)
    ramp = np.arange(STEP, dtype=np.float32) / STEP
    return (smooth[:, None] + np.diff(smooth, append=smooth[-1:])[:, None] * ramp).ravel()[:count]


def _compressed(rng: Generator, audio: Signal) -> Signal:
    over = peak_envelope(audio, rng.uniform(0.03, 0.4)) / (active_level(audio) * gain(rng.uniform(-3, 14)))
    return audio * gain_curve(np.maximum(over, 1) ** -rng.uniform(0.4, 1), len(audio), rng.uniform(0.001, 0.01))


def _clipped(rng: Generator, audio: Signal) -> Signal:
    top = np.float32(active_level(audio)) * gain(rng.uniform(-2, 20))
    x, shape = audio / top, rng.integers(4)
    if shape == 3:  # one side gives way first
        return top * np.where(x > 0, np.tanh(x), x / np.sqrt(1 + x * x * np.float32(rng.uniform(0, 0.3))))
    return top * (x.clip(-1, 1) if shape == 0 else np.tanh(x) if shape == 1 else x / np.sqrt(1 + x * x))


def _for_a_while(rng: Generator, plain: Signal, changed: Signal) -> Signal:
    start = int(rng.integers(len(plain)))
    stop = start + at(rng.uniform(0.5, 6))
    return np.concatenate([plain[:start], changed[start:stop], plain[stop:]])


def loudspeaker(rng: Generator, audio: Signal) -> Signal:
    if rng.random() < 0.35:
        audio = _compressed(rng, audio)
    if rng.random() < 0.15:
        bass = signal.lfilter(*signal.butter(2, rng.uniform(200, 1200), fs=RATE), audio).astype(np.float32)
        audio = _compressed(rng, bass) + _compressed(rng, audio - bass)
    if rng.random() < 0.65:
        clipped = _clipped(rng, audio)
        audio = _for_a_while(rng, audio, clipped) if rng.random() < 0.25 else clipped
    if rng.random() < 0.3:  # a rattle
        strain = np.maximum(np.abs(audio) - np.float32(active_level(audio) * rng.uniform(0, 3)), 0)
        audio = audio + strain * white(rng, len(audio)) * gain(rng.uniform(-35, -8))
    return audio


def room(rng: Generator, rooms: Collection, direct_db: float) -> Signal:
    """A response of unit energy that starts at once."""
    if rng.random() < 0.3:
        taps = rooms.whole(int(rng.integers(len(rooms.lengths))))
        taps = taps[max(0, int(np.abs(taps).argmax()) - 12) :][: at(0.7)]
        taps = taps * np.exp(-np.arange(len(taps), dtype=np.float32) / at(rng.uniform(0.05, 0.8)))
        taps[48:] *= gain(min(0, rng.normal(5 - direct_db, 3)))
    else:
        t60_s = rng.choice([log_uniform(rng, 0.12, 0.6), rng.uniform(0.35, 1.0)])
        time = np.arange(at(0.8 * t60_s), dtype=np.float32) / RATE
        noise, dull = white(rng, len(time)), signal.lfilter([0.3], [1, -0.7], white(rng, len(time)))
        taps = noise * gain(-60 * time / (t60_s * rng.uniform(0.5, 1))) + 2 * dull * gain(-60 * time / t60_s)
        taps[: rng.integers(16, 80)] = 0
        taps[rng.integers(16, 500, 6)] += rng.normal(0, 0.2, 6) * np.linalg.norm(taps)
        taps *= gain(-direct_db) / np.linalg.norm(taps)
        taps[:16] += np.sinc(np.arange(16) - 7 - rng.random()) * np.hanning(16)
    return (taps / np.linalg.norm(taps)).astype(np.float32)


def through(audio: Signal, *responses: Signal) -> Signal:
    taps = responses[0]
    for response in responses[1:]:
        taps = signal.fftconvolve(taps, response)
    return signal.oaconvolve(audio, taps.astype(np.float32))[: len(audio)]


def echo_path(rng: Generator, rooms: Collection, played: Signal, microphone: Signal, moving: bool) -> Signal:
    device = equaliser(rng, rng.uniform(0, 6), log_uniform(rng, 40, 700), RATE)
    direct_db = rng.uniform(-12, 20)
    echo = through(played, room(rng, rooms, direct_db), device, microphone)
    if not moving:
        return echo
    other, count = through(played, room(rng, rooms, rng.choice([direct_db, -15])), device, microphone), len(played)
    if rng.random() < 0.35:
        share = ((np.arange(count, dtype=np.float32) - rng.integers(count)) / at(rng.uniform(0.01, 1.5))).clip(0, 1)
        return echo + share * (other - echo)
    moved = echo + other * wander(rng, count, rng.uniform(0.15, 2)) * gain(rng.uniform(-28, -3))
    return _for_a_while(rng, echo, moved) if rng.random() < 0.3 else moved


def delayed(audio: Signal, delays: list[tuple[int, int]]) -> Signal:
    """Each pair is the sample from which a delay holds, and that delay."""
    margin = max(abs(delay) for _, delay in delays)
    padded, stops = np.pad(audio, margin), [start for start, _ in delays[1:]] + [len(audio)]
    return np.concatenate([padded[margin + a - d : margin + b - d] for (a, d), b in zip(delays, stops, strict=True)])


def timing(rng: Generator, audio: Signal, spans: list[slice], delay: int) -> Signal:
    delays, kind = [(0, delay)], rng.random()
    if kind < 0.17:  # packets are skipped or repeated
        for start in np.sort(rng.integers(len(audio), size=rng.integers(1, 5))):
            jump = rng.choice([-320, -160, 160, 320, rng.normal(0, 40), rng.normal(0, 300), rng.normal(0, 2000)])
            delays.append((int(start), int(np.clip(delays[-1][1] + jump, 0, at(0.9)))))
    elif kind < 0.25:  # each reply has a delay of its own
        spread = at(rng.choice([0.003, 0.02, 0.06]))
        delays += [
            (span.start + delay, delay + int(rng.integers(spread)))
            for span in spans
            if 0 < span.start + delay < len(audio)
        ]
    return delayed(audio, delays)


def lost_packets(rng: Generator, count: int) -> Signal:
    """Which samples lie in microphone packets that never arrive."""
    return np.repeat(rng.random(count // PACKET + 1) < rng.uniform(0.01, 0.03), PACKET)[:count]


def returned(rng: Generator, rooms: Collection, voice: Signal, monitored: bool) -> Signal:
    """The near end as it comes back in the far end: through a monitor mix, or else as the other side's echo."""
    if not monitored and rng.random() < 0.7:
        voice = through(voice, room(rng, rooms, rng.uniform(-5, 15)), equaliser(rng, 3, rng.uniform(50, 400), RATE))
    lag = at(log_uniform(rng, 0.001, 0.06) if monitored else log_uniform(rng, 0.02, 0.6))
    return (
        delayed(voice, [(0, lag)])
        * gain(-rng.choice([rng.uniform(-3, 6), rng.uniform(0, 30)], p=[0.7, 0.3] if monitored else None))
        / np.float32(active_level(voice))
    )


def unplugged(rng: Generator, echo: Signal) -> Signal:
    """The output moves from headphones, which may leak a little, to the loudspeaker; or, seldom, the other way."""
    before = np.arange(len(echo)) < rng.uniform(0.25, 0.8) * len(echo)
    return np.where(before == (rng.random() < 0.85), echo * gain(rng.choice([-120, rng.uniform(-50, -25)])), echo)


def drifted(rng: Generator, audio: Signal) -> Signal:
    slower = soxr.resample(audio, RATE, RATE * (1 + rng.normal(0, 90e-6)), "MQ")
    return np.pad(slower, (0, RATE))[: len(audio)]


def volume_step(rng: Generator, audio: Signal) -> Signal:
    factor = gain(rng.choice([-1, 1]) * rng.uniform(2, 15))
    step = np.arange(len(audio)) > rng.uniform(0.1, 0.9) * len(audio)
    return np.where(step == (rng.random() < 0.5), audio * np.float32(factor), audio)


def own_processing(rng: Generator, echo: Signal, uneven: bool) -> Signal:
    """What a device's own canceller or codec leaves: chopped, roughened, or with no phase in common.

    An `uneven` one cancels some frequencies far better than others, and lets only what is loud through.
    """
    padded = np.pad(echo, (256, 512 - len(echo) % 256))
    spectra = fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, 512)[::256] * _WINDOW)

    def field(frames: int, bins: int) -> Signal:
        coarse = rng.standard_normal((len(spectra) // frames + 1, spectra.shape[1] // bins + 1), np.float32)
        return coarse.repeat(frames, 0).repeat(bins, 1)[: len(spectra), : spectra.shape[1]]

    kind = rng.random()
    if kind < 0.65:
        pattern = field(int(rng.integers(1, 25)), 257) * np.float32(rng.random()) + field(
            int(rng.integers(1, 8)), int(rng.integers(2, 60))
        )
        spectra *= gain(np.minimum(0, (pattern + rng.uniform(-1.2, 1)) * rng.uniform(5, 25)).clip(-50))
    if kind > 0.4:
        turn = field(int(rng.integers(1, 4)), int(rng.integers(1, 6))) * np.float32(
            rng.choice([rng.uniform(0.1, 1), 3], p=[0.35, 0.65])
        )
        spectra *= np.cos(turn) + 1j * np.sin(turn)
    if uneven:
        power = np.square(np.abs(spectra)) + np.float32(1e-12)
        spectra *= 1 / (1 + power.mean(0) * gain(rng.uniform(-30, 10)) / power)
        spectra *= gain(np.interp(np.linspace(0, 5, 257), range(6), rng.normal(np.arange(6) * rng.uniform(-2, 7), 7)))
    frames = fft.irfft(spectra) * _WINDOW
    return (frames[1:, :256] + frames[:-1, 256:]).ravel()[: len(echo)]


def microphone_gain(rng: Generator, mic: Signal, processing: bool) -> Signal:
    """Automatic gain, a gate, and a microphone that starts late."""
    count, level, curve = len(mic), active_level(mic), np.ones(len(mic), np.float32)
    if rng.random() < 0.14:
        loudness = np.maximum(peak_envelope(mic, rng.uniform(0.3, 3)) / level, rng.uniform(0.3, 3))
        curve *= gain_curve(loudness ** -rng.uniform(0.3, 0.9), count, rng.uniform(0.005, 0.3))
    if rng.random() < (0.4 if processing else 0.08):
        shut = peak_envelope(mic, rng.uniform(0.02, 0.1)) < level * gain(rng.uniform(-25, -3))
        curve *= gain_curve(np.where(shut, gain(rng.uniform(-60, -10)), 1), count, rng.uniform(0.002, 0.02))
    if rng.random() < 0.2:
        silent, fade = at(rng.uniform(0, 0.3)), at(rng.choice([0.001, rng.uniform(0.02, 0.5)]))
        curve[: silent + fade] *= np.r_[np.zeros(silent), np.linspace(0, 1, fade)][:count]
    return curve
