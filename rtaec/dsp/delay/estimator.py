"""Delay estimation by whitened cross-correlation (GCC), for an echo path that is not known. It only reports."""

import math

import numpy as np

from rtaec.dsp.maths.fft import Fft, fast_size, forward, inverse
from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.vectors import TINY, clear, copy, dot, mean, variance
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.memory import reserved
from rtaec.jit.simd import LANES, load, splat, store, total
from rtaec.jit.state import Array3, Array4, Indices, Matrix, State, Vector, zeros

HOP_S = 0.032  # frames last two hops; each pair of frames covers one hop of lags
BINS = 256  # bins of 15.6 Hz that are used: up to 4 kHz, where speech and small loudspeakers overlap
LOWEST_BIN = 6  # below about 100 Hz there is hum and rumble, but no echo
MEMORY_S = 2.0  # averaging; longer finds weaker echoes, but drift then smears the peak
WHITENING_FLOOR = 0.1  # bins under this share of a frame's mean power are not raised: noise would fill them
BACKGROUND_START = 0.3  # each bin's background starts at this share of the first frame, which may be speech
BACKGROUND_FALL = 0.5  # the most that it falls per hop: quickly, to reach the floor in a pause
BACKGROUND_RISE = 1.03  # the most that it rises per hop: 4 dB a second, slower than a syllable
BACKGROUND_MARGIN = 100.0  # it lies far below the noise's mean; bins under this many times it count less
SIGNIFICANT = 8.0  # standard deviations; unrelated voices stay below this over thousands of lags
LEAST_CHANCE = 1.0  # variance that is always added, so that a few quiet bins prove nothing
UNIQUE = 1.4  # the peak over any rival; tones and loops correlate at many lags and must not lock
ROOM_HOPS = 3  # nearer peaks are reflections, and no rivals; nor are loudspeakers that one filter can cover
DECAY_S = 0.12  # of the filter's tail are for what follows the highest peak; the rest may hold an earlier onset
# The height, relative to the highest peak, at which an earlier one is the onset.
DIRECT_SHARE, DIRECT_LAGS = 0.4, 96  # within 12 ms it is the direct sound,
PITCH_SHARE, PITCH_LAGS = 0.7, 384  # within 48 ms and at first, more often the voice's pitch,
LOUDSPEAKER_SHARE = 0.15  # and beyond that another loudspeaker
MIRRORED = 1.5  # its height over any about as far after the peak: a tone, or a far end's own echo, shows on both sides
ONSET_LEAST = 6.0  # standard deviations; fewer lags are searched for it, so less is needed
FIRST_RING_LAG, LAST_RING_LAG = 3, 200  # from the peak: a room rings after its source, most plainly in the first 25 ms
EAGER_HOPS = 47  # after a fresh start every hop is scanned for 1.5 s, to lock early
SCAN_HOPS = 4  # later, hops between scans
RESTING_HOPS = 32  # while the filter cancels well the search rests for this many hops
WAKING_HOPS = 6  # hops that it looks at between rests; the scan follows the last of them
NEVER = 2**62  # hops


class DelayEstimator(State):
    """Times are in samples."""

    onset: float  # the last estimate: the delay of the echo's first sound,
    strength: float  # its peak in standard deviations,
    ringing_db: float  # and the correlation's power just after that peak over that just before: positive in a room
    hop: int
    cursor: int  # the sample number up to which frames have been taken
    first: int  # the delay that counts as a lag of zero
    lead_hops: int  # of negative lag
    lag_hops: int  # in all. The arrays may have room for more of these,
    ring: int  # and for more frames
    earliest_safe: int  # the delay before which a sound may be the user's returned voice
    age: int  # since the last fresh start
    taper: Vector
    frames: Array3  # (loudspeakers + 1, 2, all bins) scratch
    white: Array4  # (ring, loudspeakers + 1, 3, BINS + 1): whitened spectra and their power, the microphone last
    taken: Indices  # per ring slot: the hop whose frames it holds
    background: Matrix  # (loudspeakers + 1, BINS + 1)
    cross: Array4  # (lag hops, loudspeakers, 2, BINS + 1)
    chance: Matrix  # (lag hops, loudspeakers): variance of the correlation if the signals are unrelated
    score: Vector  # per lag, in standard deviations; BINS lags per hop
    lookback: int  # lags before the peak that may hold the onset
    frame_fft: Fft
    lag_fft: Fft
    keep: float

    def __init__(
        self, loudspeakers: int, rate: int, early: int, first: int, last: int, tail: int, seldom_used: bool = False
    ) -> None:
        """For delays from `first` to `last`, and `early` more before them, for which the microphone's past serves."""
        self.first, room = first, reserved if seldom_used else zeros
        hop = self.hop = fast_size(rate * HOP_S)
        lead = self.lead_hops = math.ceil(early / hop)
        self.lag_hops = lag_hops = lead + math.ceil((last - first) / hop + 0.5)
        self.ring = ring = max(lag_hops - lead, lead + 1)
        rows = loudspeakers + 1
        self.taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32) ** 2
        self.frames, self.white = zeros(rows, 2, hop + 1), room(ring, rows, 3, BINS + 1)
        self.taken, self.background = np.zeros(ring, np.int64), zeros(rows, BINS + 1)
        self.score = room(lag_hops * BINS)
        self.cross, self.chance = room(lag_hops, loudspeakers, 2, BINS + 1), zeros(lag_hops, loudspeakers)
        self.frame_fft, self.lag_fft = Fft(2 * hop, rows), Fft(2 * BINS, 1)
        self.lookback = max(tail // 4, tail - round(DECAY_S * rate)) * BINS // hop
        self.keep = math.exp(-HOP_S / MEMORY_S)


@kernel
def start_over(state: DelayEstimator) -> None:
    """Drop the evidence so far, because the echo path has changed."""
    clear(state.cross[: state.lag_hops])
    clear(state.chance)
    state.age = 0


@kernel
def _whiten(spectrum: Matrix, background: Vector, white: Matrix) -> None:
    """Keep the phase of the bins that stand out of the background, and their power in the third row."""
    re, im, quiet = spectrum[0, LOWEST_BIN:BINS], spectrum[1, LOWEST_BIN:BINS], background[LOWEST_BIN:BINS]
    out_re, out_im, left = white[0, LOWEST_BIN:BINS], white[1, LOWEST_BIN:BINS], white[2, LOWEST_BIN:BINS]
    floor = f32(WHITENING_FLOOR * (dot(re, re) + dot(im, im)) / len(re))
    if floor > 0:
        for k in range(len(re)):  # a running low quantile of each bin's power, found from above
            power = re[k] * re[k] + im[k] * im[k] + floor
            fallen = max(power, f32(BACKGROUND_FALL) * quiet[k])
            quiet[k] = f32(BACKGROUND_START) * power if quiet[k] == 0 else min(fallen, f32(BACKGROUND_RISE) * quiet[k])
    for k in range(len(re)):
        power = re[k] * re[k] + im[k] * im[k]
        gain = f32(1) / np.sqrt(power + floor + f32(BACKGROUND_MARGIN) * quiet[k] + f32(TINY))
        out_re[k], out_im[k], left[k] = re[k] * gain, im[k] * gain, power * gain * gain


@kernel
def _take_frame(state: DelayEstimator, far: History, mics: History, number: int) -> None:
    """Whiten the frames that end at hop `number`, unless that is done."""
    slot, time, taper = number % state.ring, state.frame_fft.time, state.taper
    if state.taken[slot] >= number:
        return
    state.taken[slot] = number
    last, quarter = len(time) - 1, len(taper) // 4
    for row in range(last):
        copy(span(far, row, number * state.hop - state.first, len(taper)), time[row])
    clear(time[last])
    for channel in range(len(mics.samples)):
        summed, heard = time[last], span(mics, channel, number * state.hop, len(taper))
        for i in range(len(taper)):
            summed[i] += heard[i]
    for row in range(last + 1):
        frame, offset = time[row], f32(mean(time[row]))
        # A signal that switches on or off is one click to the whitening, and any two clicks correlate.
        whole = f32(min(variance(frame[:quarter]), variance(frame[-quarter:])) > TINY)
        for i in range(len(taper)):
            frame[i] = whole * (frame[i] - offset) * taper[i]
    forward(state.frame_fft, time, state.frames)
    for row in range(last + 1):
        _whiten(state.frames[row], state.background[row], state.white[slot, row])


@kernel
def _correlate(a: Matrix, b: Matrix, keep: float, cross: Matrix) -> float:
    """cross = keep cross + a conj(b), of whitened frames. Returns the sum of their powers' products."""
    chance = splat(0)
    for re in range(0, BINS, LANES):
        im, power = re + BINS + 1, re + 2 * (BINS + 1)
        ar, ai, br, bi = load(a, re), load(a, im), load(b, re), load(b, im)
        store(cross, re, keep * load(cross, re) + ar * br + ai * bi)
        store(cross, im, keep * load(cross, im) + ai * br - ar * bi)
        chance += load(a, power) * load(b, power)
    return total(chance)


@kernel
def _accumulate(state: DelayEstimator, far: History, mics: History, number: int) -> None:
    ring, mic = state.ring, state.cross.shape[1]
    for age in range(ring - 1, -1, -1):
        _take_frame(state, far, mics, number - age)
    for lag_hop in range(state.lag_hops):
        lag = lag_hop - state.lead_hops
        heard, played = (number + min(lag, 0)) % ring, (number - max(lag, 0)) % ring
        for b in range(mic):
            fresh = _correlate(state.white[heard, mic], state.white[played, b], state.keep, state.cross[lag_hop, b])
            state.chance[lag_hop, b] = state.keep**2 * state.chance[lag_hop, b] + fresh
            if state.chance[lag_hop, b] < TINY:  # long silence: stop the decay short of denormals
                state.chance[lag_hop, b] = 0
                clear(state.cross[lag_hop, b])


@kernel
def _largest(values: Vector) -> float:
    """Of values that are not negative. Those sort as their bits do, and an integer maximum vectorises."""
    bits, top = values.view(np.int32), np.int32(0)
    for i in range(len(bits)):
        top = max(top, bits[i])
    return float(np.int32(top).view(np.float32))


@kernel
def _ringing_db(score: Vector, peak: int) -> float:
    least, most = FIRST_RING_LAG, min(LAST_RING_LAG, peak, len(score) - 1 - peak)
    after, before = score[peak + least : peak + most + 1], score[peak - most : max(0, peak - least + 1)]
    return 10 * math.log10((dot(after, after) + TINY) / (dot(before, before) + TINY))


@kernel
def _onset_share(state: DelayEstimator, before_peak: int) -> float:
    if before_peak >= PITCH_LAGS:
        return LOUDSPEAKER_SHARE
    has_one_pitch = state.age < EAGER_HOPS * state.hop  # over a longer time its peaks average out
    return PITCH_SHARE if has_one_pitch and before_peak >= DIRECT_LAGS else DIRECT_SHARE


@kernel
def _is_mirrored(score: Vector, peak: int, lag: int) -> bool:
    mirror = 2 * peak - lag
    return peak - lag >= PITCH_LAGS and score[lag] < MIRRORED * _largest(
        score[mirror - DIRECT_LAGS : mirror + DIRECT_LAGS]
    )


@kernel
def _onset_lag(state: DelayEstimator, peak: int) -> int:
    """What the far end has only after the microphone may be a returned voice, and is no onset of a later echo."""
    score, safe = state.score, state.lead_hops * BINS + BINS // 2 + state.earliest_safe * BINS // state.hop
    earliest = max(0, peak - state.lookback, min(safe, peak - DIRECT_LAGS))
    for lag in range(earliest, peak):
        is_high = score[lag] >= max(ONSET_LEAST, score[peak] * _onset_share(state, peak - lag))
        if is_high and not _is_mirrored(score, peak, lag):
            return lag
    return peak


@kernel
def _scan(state: DelayEstimator) -> bool:
    score, time, half = state.score[: state.lag_hops * BINS], state.lag_fft.time, BINS // 2
    clear(score)
    for b in range(state.cross.shape[1]):
        for lag_hop in range(state.lag_hops):
            inverse(state.lag_fft, state.cross[lag_hop, b : b + 1], time)
            unit = f32(BINS / math.sqrt(state.chance[lag_hop, b] / 2 + LEAST_CHANCE))
            for side in range(2):
                source, best = time[0, 3 * half * (1 - side) :], score[lag_hop * BINS + side * half :]
                for i in range(half):
                    best[i] = max(best[i], abs(source[i]) * unit)
    top = state.strength = _largest(score)
    if top < SIGNIFICANT:
        return False
    peak, near = 0, max(ROOM_HOPS * BINS, state.lookback)
    while score[peak] < top:
        peak += 1
    if top < UNIQUE * max(_largest(score[: max(0, peak - near)]), _largest(score[peak + near :])):
        return False
    state.ringing_db = _ringing_db(score, peak)
    state.onset = state.first + ((_onset_lag(state, peak) - half) / BINS - state.lead_hops) * state.hop
    return True


@kernel
def forget_frames(state: DelayEstimator) -> None:
    """The far end's position has moved, so its frames are to be taken again."""
    for slot in range(len(state.taken)):
        state.taken[slot] = -NEVER


@kernel
def cover_early(state: DelayEstimator, early: int) -> None:
    """Search so many samples before the first delay, and no more than it was built for. A change starts it afresh."""
    lead, later_hops = (early + state.hop - 1) // state.hop, state.lag_hops - state.lead_hops
    if lead != state.lead_hops:
        state.lead_hops, state.lag_hops, state.ring = lead, lead + later_hops, max(later_hops, lead + 1)
        start_over(state)
        forget_frames(state)


@kernel
def estimate_again(state: DelayEstimator, far: History, mics: History, past: int) -> bool:
    """From the last `past` samples alone. True if there is an estimate."""
    start_over(state)
    forget_frames(state)
    for number in range(max(0, mics.now - past) // state.hop + 1, mics.now // state.hop + 1):
        _accumulate(state, far, mics, number)
    return _scan(state)


@kernel
def take_samples(state: DelayEstimator, far: History, mics: History, resting: bool) -> bool:
    """Take in the new samples. True if there is a new estimate."""
    found = False
    while state.cursor + state.hop <= mics.now:
        state.cursor += state.hop
        state.age += state.hop
        number = state.cursor // state.hop
        turn = number % (RESTING_HOPS + WAKING_HOPS)
        if resting and turn >= WAKING_HOPS:
            continue
        _accumulate(state, far, mics, number)
        eager = state.age < EAGER_HOPS * state.hop or number % SCAN_HOPS == 0
        if turn == WAKING_HOPS - 1 if resting else eager:
            found = _scan(state)
    return found
