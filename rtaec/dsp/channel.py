"""All that belongs to one microphone, and the watch over whether its filter still fits the echo."""

import math

from rtaec.dsp.bands import BAND
from rtaec.dsp.blend import forget
from rtaec.dsp.compiler import kernel
from rtaec.dsp.far_end import FarEnd
from rtaec.dsp.filters import Filters, learn, measure_errors
from rtaec.dsp.guard import Guard
from rtaec.dsp.harvest import Harvest, set_aside
from rtaec.dsp.presumption import Presumption
from rtaec.dsp.prior import Prior
from rtaec.dsp.recall import Memory, remember, restore
from rtaec.dsp.state import Array4, State, Vector, zeros
from rtaec.dsp.suppressor import Suppressor
from rtaec.dsp.vectors import TINY, clear, mean, variance

FIT_MEMORY_S = 0.1  # averaging of the gain error
FIT_DOUBT = 0.025  # share of the bands that counts as fitting in every block, so weak evidence says nothing
SPEECH_BAND_HZ = 8000.0  # that share is counted of the bands up to here
WEAK_BAND = 0.1  # bands below this share of the mean power count less: their estimate is mostly noise
SUSPECT = 0.2  # gain error (about 2 dB) at which the remembered filter is tried
LOST = -0.45  # gain error that means the estimated echo is mostly absent from the microphone
SOUNDING_SHARE = 0.01  # an estimate 20 dB below its peak is a pause, in which devices gate and hiss misleads
LOUDEST_MEMORY_S = 60.0  # decay time of that peak
GOOD_RATIO = 0.25  # error over microphone power below which the filter is worth remembering
REMEMBER_S = 0.5  # time between copies


class Channel(State):
    filters: Filters
    guard: Guard
    memory: Memory
    prior: list[Prior]  # none without a bank
    harvest: list[Harvest]  # none unless a bank is being learnt
    presumption: Presumption
    suppressor: Suppressor
    locked: bool  # an echo has been found, and the filter is following it
    proven: bool  # and has cancelled it well, so that a bad fit now means that the path has changed
    settled_at: int  # the sample number up to which its start may be repeated with a better P
    loudest: float  # recent peak of the echo estimate
    sounding: bool
    keep_loudest: float
    gain_error: float  # how much more (+) or less (-) of the estimated echo the microphone holds
    fit_sum: float
    fit_weight: float
    good_at: int  # the last sample number at which the gain error raised no suspicion
    lost_samples: int  # for how long the echo has seemed absent
    searching_until: int  # for a while after the echo is lost, it has probably just moved
    remembered_at: int
    remembered_left: float  # the error's share of the microphone at that time
    remember_every: int
    error_powers: Vector  # a ring: the steady filter's error power in the blocks of the memory's window
    speech_bands: float  # how many bands speech fills at this rate
    keep: float

    def __init__(self, filters: Filters, prior: list[Prior], suppressor: Suppressor, block: int, rate: int) -> None:
        self.filters, self.prior, self.suppressor = filters, prior, suppressor
        self.harvest, self.keep_loudest = [], math.exp(-block / rate / LOUDEST_MEMORY_S)
        self.guard, self.memory = Guard(block, block / rate), Memory(filters, rate)
        self.presumption = Presumption(block, rate)
        self.speech_bands = block / BAND * min(1.0, 2 * SPEECH_BAND_HZ / rate)
        self.error_powers = zeros(max(1, round(self.memory.window / block)))
        self.remember_every, self.keep = round(REMEMBER_S * rate), math.exp(-block / rate / FIT_MEMORY_S)

    def best_weights(self) -> Array4:
        """The steady filter, moved towards the bank's estimate in the bands where the output is."""
        weights = self.filters.steady.weights
        if not (self.prior and self.locked):
            return weights
        return weights + self.prior[0].blend.bins * (self.prior[0].weights - weights)


@kernel
def filter_block(channel: Channel, far: FarEnd, mic: Vector, stop: int, aided: bool) -> None:
    """Measure the errors of the block that ends at `stop`, and learn from them."""
    filters = channel.filters
    if measure_errors(filters, far, mic, channel.prior[0].weights if aided else filters.steady.weights[:0]):
        learn(filters, far)
    channel.error_powers[stop // len(mic) % len(channel.error_powers)] = variance(filters.steady_error)


@kernel
def _is_suspect(channel: Channel) -> bool:
    return abs(channel.gain_error) > SUSPECT


@kernel
def is_troubled(channel: Channel, now: int) -> bool:
    return _is_suspect(channel) or not channel.locked or now < channel.searching_until


@kernel
def watch(channel: Channel, mic: Vector, now: int) -> None:
    """Regress the error on the echo estimate. A talker leaves that near zero; a changed path does not."""
    filters, keep = channel.filters, channel.keep
    shared, echo, error = filters.powers[0], filters.powers[1], filters.powers[2]
    total = weight = 0.0
    floor = WEAK_BAND * (mean(echo) + mean(error)) + TINY
    for band in range(len(echo)):
        per_power = 1 / (echo[band] + error[band] + floor)
        total += shared[band] * per_power
        weight += echo[band] * per_power
    channel.fit_sum = keep * channel.fit_sum + (1 - keep) * total / channel.speech_bands
    channel.fit_weight = keep * channel.fit_weight + (1 - keep) * weight / channel.speech_bands
    channel.gain_error = channel.fit_sum / (channel.fit_weight + FIT_DOUBT)
    channel.loudest = max(mean(echo), channel.keep_loudest * channel.loudest) + TINY
    channel.sounding = mean(echo) > SOUNDING_SHARE * channel.loudest
    if channel.proven and channel.sounding and channel.gain_error < LOST:
        channel.lost_samples += len(mic)
    if _is_suspect(channel):
        return
    channel.good_at, channel.lost_samples = now, 0
    if len(channel.harvest) and channel.proven:
        set_aside(channel.harvest[0], filters)
    due = channel.locked and now >= channel.searching_until and now - channel.remembered_at >= channel.remember_every
    if due and channel.guard.left < GOOD_RATIO and variance(filters.steady_error) < GOOD_RATIO * variance(mic):
        remember(channel.memory, filters)
        channel.remembered_at, channel.proven, channel.remembered_left = now, True, channel.guard.left


@kernel
def clear_suspicion(channel: Channel, now: int) -> None:
    channel.fit_sum = channel.fit_weight = channel.gain_error = channel.loudest = 0.0
    channel.good_at, channel.lost_samples = now, 0


@kernel
def adopt_memory(channel: Channel, now: int) -> None:
    restore(channel.memory, channel.filters)
    forget(channel.filters.blend)
    clear_suspicion(channel, now)
    clear(channel.error_powers)
    channel.locked = channel.proven = True
    channel.remembered_at = channel.settled_at = channel.searching_until = now
