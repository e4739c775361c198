"""Finding where a player has put silence into a queued reply, or has left some of it out. It only reports.

The room still rings with what was played before such a *splice*, so for a tenth of a second the known path matches at
neither delay. Here the far end is cut at several recent times, and only what follows the cut is shifted.
"""

from rtaec.dsp.delay.line import DelayLine, read_aligned
from rtaec.dsp.delay.path_match import Correlator, KnownPath, emphasise, set_path
from rtaec.dsp.maths.correlation import add_correlation
from rtaec.dsp.maths.fft import forward, inverse
from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.vectors import TINY, add_scaled, clear, copy, dot
from rtaec.jit.kernels import kernel
from rtaec.jit.memory import reserved
from rtaec.jit.simd import LANES
from rtaec.jit.state import Matrix, State

CUTS, CUT_STEP_S = 8, 0.012  # times in the past that are tried
LEAST_JUDGED_S = 0.032  # of microphone, since a shorter piece of a talker fits anything
MOST_SILENCE_S, MOST_DROPPED_S = 0.064, 0.032  # a few of a sound card's buffers, and a few pitch periods
LEAST_SHIFT_S = 0.002  # less is no splice, but an error of the delay
FITTING = 0.05  # of the microphone's newest power: a path that leaves less as it is needs no splice
BETTER = 0.7  # a splice must leave less than this share of the error; a talker alone hardly ever allows that
ERROR, MOVED, TARGET = range(3)


class SpliceFinder(State):
    age: int  # the result: samples of microphone since the echo of the cut began,
    shift: int  # and by how much later the rest is played
    correlator: Correlator  # the one for nearby matches, whose transforms are long enough
    played: Matrix  # the aligned far end, emphasised. Like `signals` it ends `dropped` samples after the newest
    signals: Matrix  # (3, size): ERROR as the far end is, the echo of the part that is MOVED, and their sum
    cut_step: int
    least_judged: int
    silence: int
    dropped: int
    least_shift: int

    def __init__(self, correlator: Correlator, rate: int) -> None:
        times_s = CUT_STEP_S, LEAST_JUDGED_S, MOST_SILENCE_S, MOST_DROPPED_S, LEAST_SHIFT_S
        self.cut_step, self.least_judged, self.silence, self.dropped, self.least_shift = (
            round(s * rate) for s in times_s
        )
        self.correlator = correlator
        self.played, self.signals = reserved(*correlator.fft.time.shape), reserved(3, correlator.fft.time.shape[1])


@kernel
def _echo_from(state: SpliceFinder, first: int, row: int) -> None:
    """Of `played` from this index on. Its spectrum stays in the first of `spectra`."""
    fft, spectra, paths = state.correlator.fft, state.correlator.spectra, state.correlator.paths
    time = fft.time[:1]
    clear(spectra[0])
    for b in range(len(paths)):
        clear(time[0, :first])
        copy(state.played[b, first:], time[0, first:])
        forward(fft, time, spectra[1:2])
        add_correlation(spectra[1], paths[b], spectra[0])
    inverse(fft, spectra[:1], state.signals[row : row + 1])


@kernel
def _measure_error(state: SpliceFinder, path: KnownPath, far: DelayLine, mics: History) -> bool:
    """Fill `played` and ERROR. False if the path fits as it is."""
    size, past, aligned = state.played.shape[1], CUTS * state.cut_step, state.signals[MOVED]
    for b in range(len(state.played)):
        read_aligned(far, b, mics.now + state.dropped, aligned[size % LANES :])
        emphasise(aligned, state.played[b, state.correlator.step :])
    _echo_from(state, 0, MOVED)
    now = size - state.dropped
    error = state.signals[ERROR, now - past : now]
    emphasise(span(mics, path.microphone, mics.now, past + state.correlator.step), error)
    newest = error[past - state.least_judged :]
    heard = dot(newest, newest)
    add_scaled(error, state.signals[MOVED, now - past : now], -1.0)
    return dot(newest, newest) > FITTING * heard


@kernel
def _best_shift(state: SpliceFinder, age: int) -> tuple[int, float]:
    """For a cut so many samples ago. Also returns by how much it lowers the error's energy."""
    fft, spectra, size = state.correlator.fft, state.correlator.spectra, state.played.shape[1]
    time = fft.time[:1]
    now, moved, target = size - state.dropped, state.signals[MOVED], state.signals[TARGET]
    first = now - age
    _echo_from(state, first, MOVED)
    error = state.signals[ERROR, first:now]
    clear(target)
    copy(error, target[first:])
    add_scaled(target[first:now], moved[first:now], 1.0)
    base = dot(error, error) - dot(target, target)
    forward(fft, state.signals[TARGET:], spectra[1:2])
    clear(spectra[2])
    add_correlation(spectra[1], spectra[0], spectra[2])
    inverse(fft, spectra[2:], time)
    shown = moved[first + state.dropped :]  # the part of it that a shift brings into the judged samples
    best, best_shift, energy = 0.0, 0, dot(shown, shown)
    for shift in range(-state.dropped, min(age, state.silence)):
        saved = base + 2 * time[0, shift % size] - energy
        if saved > best and abs(shift) >= state.least_shift:
            best, best_shift = saved, shift
        energy -= float(moved[now - shift - 1]) ** 2
        if shift < 0:
            energy += float(moved[first - shift - 1]) ** 2
    return best_shift, best


@kernel
def find_splice(state: SpliceFinder, path: KnownPath, far: DelayLine, mics: History) -> bool:
    """True if `age` and `shift` are those of a splice that explains the microphone far better."""
    set_path(state.correlator, path)
    if not _measure_error(state, path, far, mics):
        return False
    best = 0.0
    for cut in range(1, CUTS + 1):
        shift, saved = _best_shift(state, cut * state.cut_step)
        if saved > best:
            best, state.age, state.shift = saved, cut * state.cut_step, shift
    now = state.played.shape[1] - state.dropped
    judged = state.signals[ERROR, now - max(state.age, state.least_judged) : now]
    return best > (1 - BETTER) * dot(judged, judged) + TINY
