"""Watching whether a filter still fits the echo path."""

import math

from rtaec.dsp.delay.path_match import LONG_WINDOW_S
from rtaec.dsp.maths.bands import BAND
from rtaec.dsp.maths.vectors import TINY, clear, mean, variance
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, State, Vector, zeros

FIT_MEMORY_S = 0.1  # averaging of the gain error
FIT_DOUBT = 0.025  # share of the speech bands that counts as fitting in every block, so weak evidence says nothing
SPEECH_BAND_HZ = 8000.0  # the speech bands reach up to here
WEAK_BAND = 0.1  # bands below this share of the mean power count less: their estimate is mostly noise
SUSPECT = 0.2  # gain error (about 2 dB) at which the backup filter is tried
ABSENT = -0.45  # gain error that means the estimated echo is mostly absent from the microphone
MISSING = -0.5  # gain error in one block that may be a jump of the delay, after which it is about -1
MISSING_LIKENESS = 0.2  # the squared correlation of error and estimate that it needs as well, which no talker has
NEW_SOUND = 8.0  # an error of this many times its recent power is a new sound: a talker, or an echo out of its place
CALM_MEMORY_S = 0.1  # in which that recent power follows a rise
FLOOR_START = 0.01  # share of the first block's error that is taken as its floor: a stream may open in mid-sound
FLOOR_RISE_DB_PER_S = 3.0  # slower than a phrase
SOUNDING_SHARE = 0.01  # an estimate 20 dB below its peak is a pause, in which devices gate and hiss misleads
LOUDEST_MEMORY_S = 60.0  # decay time of that peak


class PathMonitor(State):
    gain_error: float  # how much more (+) or less (-) of the estimated echo the microphone holds
    fit_sum: float
    fit_weight: float
    loudest: float  # recent peak of the echo estimate
    sounding: bool
    echo_missing: bool  # the estimated echo was missing from the last block
    new_sound: bool  # that block had a new sound, louder than the estimate
    calm: float  # the error's recent power
    floor: float
    floor_rise: float
    good_at: int  # the last sample number at which the gain error raised no suspicion
    absent_samples: int  # for how long a proven echo has seemed absent
    error_powers: Vector  # a ring: the filter's error power in the last blocks
    speech_bands: float  # how many bands speech fills at this rate
    block: int
    keep: float
    keep_loudest: float
    keep_calm: float

    def __init__(self, block: int, rate: int) -> None:
        self.block, self.error_powers = block, zeros(max(1, round(LONG_WINDOW_S * rate / block)))
        self.floor_rise = 10 ** (FLOOR_RISE_DB_PER_S * block / rate / 10)
        self.speech_bands = block / BAND * min(1.0, 2 * SPEECH_BAND_HZ / rate)
        self.keep, self.keep_loudest, self.keep_calm = (
            math.exp(-block / rate / s) for s in (FIT_MEMORY_S, LOUDEST_MEMORY_S, CALM_MEMORY_S)
        )


@kernel
def is_suspect(monitor: PathMonitor) -> bool:
    return abs(monitor.gain_error) > SUSPECT


@kernel
def note_error(monitor: PathMonitor, error: Vector, stop: int) -> None:
    """Take in the filter's error in the block that ends at `stop`."""
    power = monitor.error_powers[stop // monitor.block % len(monitor.error_powers)] = variance(error)
    if power > TINY:
        monitor.floor = min(power, monitor.floor_rise * monitor.floor) if monitor.floor else FLOOR_START * power


@kernel
def forget_errors(monitor: PathMonitor) -> None:
    clear(monitor.error_powers)


@kernel
def check_block(monitor: PathMonitor, powers: Matrix) -> None:
    shared, estimated, error = mean(powers[0]), mean(powers[1]), mean(powers[2])
    monitor.loudest = max(estimated, monitor.keep_loudest * monitor.loudest) + TINY
    monitor.sounding = estimated > SOUNDING_SHARE * monitor.loudest
    missing = shared < MISSING * estimated and shared * shared > MISSING_LIKENESS * estimated * error
    monitor.echo_missing = missing and estimated > SOUNDING_SHARE**2 * monitor.loudest
    monitor.new_sound = error > max(estimated, NEW_SOUND * monitor.calm)
    monitor.calm = min(error, monitor.keep_calm * monitor.calm + (1 - monitor.keep_calm) * error) + TINY


@kernel
def check_fit(monitor: PathMonitor, powers: Matrix, proven: bool, now: int) -> None:
    """Regress the error on the echo estimate. A talker leaves that near zero; a changed path does not."""
    shared, echo, error, keep = powers[0], powers[1], powers[2], monitor.keep
    total = weight = 0.0
    floor = WEAK_BAND * (mean(echo) + mean(error)) + TINY
    for band in range(len(echo)):
        per_power = 1 / (echo[band] + error[band] + floor)
        total += shared[band] * per_power
        weight += echo[band] * per_power
    monitor.fit_sum = keep * monitor.fit_sum + (1 - keep) * total / monitor.speech_bands
    monitor.fit_weight = keep * monitor.fit_weight + (1 - keep) * weight / monitor.speech_bands
    monitor.gain_error = monitor.fit_sum / (monitor.fit_weight + FIT_DOUBT)
    if proven and monitor.sounding and monitor.gain_error < ABSENT:
        monitor.absent_samples += monitor.block
    if not is_suspect(monitor):
        monitor.good_at, monitor.absent_samples = now, 0


@kernel
def clear_suspicion(monitor: PathMonitor, now: int) -> None:
    monitor.fit_sum = monitor.fit_weight = monitor.gain_error = monitor.loudest = 0.0
    monitor.echo_missing = monitor.new_sound = False
    monitor.good_at, monitor.absent_samples = now, 0
