"""Running measurements of a stream, from which its statistics and warnings are made."""

import math

from rtaec.dsp.maths.peak import Peak, follow_peak
from rtaec.dsp.maths.vectors import TINY, dot, variance
from rtaec.dsp.talking import Talking, decide_talking
from rtaec.jit.kernels import entry, f32, kernel
from rtaec.jit.state import Flat, Matrix, State, Vector

LARGEST_SAMPLE = 1e5  # anything larger is not audio; the limit leaves room for floats in 16-bit units
SMALLEST_SAMPLE = 1e-10  # anything smaller is silence, and its square would be denormal
CLIP_LEVEL = 0.98  # of full scale; some converters and companded formats stop just short of it
LEVEL_MEMORY_S = 0.3  # as a VU meter
ERLE_MEMORY_S = 3.0  # of far-end activity
ENERGY_MEMORY_S = 1.0  # shorter, since a burst is far louder than what follows it and takes seconds to fade
SOUNDING = 0.3  # probability of a sound in the room from which on a block is left out of the ERLE
MUTED = 16  # zeros at a block's end that mean the microphone's end, whose click is no echo
ACTIVE_SHARE = 1e-3  # the far end is active within 30 dB of its peak power
PEAK_MEMORY_S = 30.0  # decay time of that peak
HOLD_S = 0.25  # the far end stays active for this long afterwards, while its echo arrives


class Meters(State):
    samples: int
    invalid: int  # samples that were NaN, infinite or absurd
    clipped: int  # microphone samples at full scale
    talk: float  # probability that the near end says words
    talking: Talking
    mic_power: float  # recent levels
    far_power: float
    out_power: float
    far_peak: Peak
    far_loudest: float  # the loudest block ever
    active_until: int
    active_samples: int
    erle_weight: float  # recent microphone power during far-end activity
    linear_erle_db: float  # the mean in dB under that weight
    heard_energy: float  # recent, in the same blocks; the final ERLE is their ratio, so that one burst shows
    left_energy: float
    active_energy: float  # the microphone's and the linear output's likewise, whatever seems to sound in the room
    linear_energy: float
    mic_energy: float  # of the first microphone and loudspeaker, and their product
    far_energy: float
    shared_energy: float
    hold: int
    keep_level: float
    keep_erle: float
    keep_energy: float

    def __init__(self, block: int, rate: int) -> None:
        self.talking = Talking(block / rate)
        self.hold, self.keep_energy = round(HOLD_S * rate), math.exp(-block / rate / ENERGY_MEMORY_S)
        self.keep_level, self.keep_erle = (math.exp(-block / rate / s) for s in (LEVEL_MEMORY_S, ERLE_MEMORY_S))
        self.far_peak = Peak(block / rate, PEAK_MEMORY_S)


@kernel
def silence_invalid(samples: Flat) -> int:
    """Silence samples that would poison the state. Returns how many were no audio at all."""
    invalid = 0
    for i in range(len(samples)):
        size = abs(samples[i])
        sound = size <= f32(LARGEST_SAMPLE)  # False for NaN
        invalid += not sound
        samples[i] = samples[i] if sound and size >= f32(SMALLEST_SAMPLE) else f32(0)
    return invalid


@entry
def sanitise(meters: Meters, samples: Flat) -> None:
    meters.invalid += silence_invalid(samples)


@kernel
def _power(block: Matrix) -> float:
    total = TINY
    for channel in range(len(block)):
        total += variance(block[channel]) / len(block)
    return total


@kernel
def count_clipped(samples: Flat) -> int:
    count = 0
    for i in range(len(samples)):
        count += (abs(samples[i]) >= f32(CLIP_LEVEL)) & (abs(samples[i]) <= f32(1))
    return count


@kernel
def meter(
    meters: Meters, mic: Matrix, first: Vector, far_end: Matrix, linear: Matrix, out: Matrix,
    talk: float, sound: float, trusted: bool,
) -> None:  # fmt: skip
    """`first` is the microphone that the first output sounds like.

    Unless the filters are `trusted` to fit, what seems a `sound` in the room may be the echo, and counts as such.
    """
    meters.talk = talk
    decide_talking(meters.talking, talk)
    heard, played, left, keep = _power(mic), _power(far_end), _power(out), meters.keep_level
    meters.samples += mic.shape[1]
    meters.clipped += count_clipped(mic)
    meters.mic_power = keep * meters.mic_power + (1 - keep) * heard
    meters.far_power = keep * meters.far_power + (1 - keep) * played
    meters.out_power = keep * meters.out_power + (1 - keep) * left
    follow_peak(meters.far_peak, played)
    meters.far_loudest = max(played, meters.far_loudest)
    meters.mic_energy += dot(first, first)
    meters.far_energy += dot(far_end[0], far_end[0])
    meters.shared_energy += dot(first, far_end[0])
    if played > ACTIVE_SHARE * meters.far_peak.power + 2 * TINY:
        meters.active_until = meters.samples + meters.hold
    if meters.samples <= meters.active_until:
        meters.active_samples += mic.shape[1]
        linear_power = _power(linear)
        meters.active_energy = meters.keep_erle * meters.active_energy + heard
        meters.linear_energy = meters.keep_erle * meters.linear_energy + linear_power
        # A voice is kept on purpose, and says nothing about the echo.
        alone = (1 - trusted * min(1.0, sound / SOUNDING)) ** 2 * (dot(first[-MUTED:], first[-MUTED:]) > 0)
        meters.erle_weight += alone * (heard - (1 - meters.keep_erle) * meters.erle_weight)
        share = alone * heard / (meters.erle_weight + TINY)
        meters.heard_energy += alone * (heard - (1 - meters.keep_energy) * meters.heard_energy)
        meters.left_energy += alone * (left - (1 - meters.keep_energy) * meters.left_energy)
        meters.linear_erle_db += share * (10 * math.log10(heard / linear_power) - meters.linear_erle_db)
