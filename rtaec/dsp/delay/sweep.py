"""Extending a match to more delays than one transform covers. At high rates that takes several blocks."""

from rtaec.dsp.delay.line import DelayLine
from rtaec.dsp.delay.path_match import MARGIN, KnownPath, PathMatcher, fit_range, set_path
from rtaec.dsp.maths.history import History, total_power
from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

FARTHER = 0.8  # a farther delay must leave less than this share of what a nearer one does, since phrases get repeated
ENOUGH = 0.06  # a residual that ends the sweep


class Sweep(State):
    """Delays are in samples."""

    first: int  # that have been covered
    last: int
    least: int  # and that are to be
    most: int


@kernel
def begin_sweep(sweep: Sweep, matcher: PathMatcher, far: DelayLine, least: int, most: int) -> None:
    """From the matcher's last match, over the same piece of microphone."""
    sweep.first, sweep.last = matcher.first, matcher.last
    sweep.least, sweep.most = max(least, MARGIN - max(far.history.ahead, matcher.wide.reach)), most
    if matcher.last - matcher.first <= matcher.narrow.reach and matcher.last <= min(most, matcher.wide.reach):
        sweep.first = sweep.last = 0  # one transform covers the usual delays, these included


@kernel
def _is_done(sweep: Sweep, matcher: PathMatcher) -> bool:
    return (sweep.first <= sweep.least and sweep.last >= sweep.most) or matcher.match.residual < ENOUGH


@kernel
def _next_range(sweep: Sweep, present: float, width: int) -> tuple[int, int]:
    """The one that is nearest to the present delay."""
    has_earlier, has_later = sweep.first > sweep.least, sweep.last < sweep.most
    is_earlier_nearer = sweep.first < sweep.last and present - sweep.first < sweep.last - present
    if has_earlier and (is_earlier_nearer or not has_later):
        return max(sweep.least, sweep.first - width), sweep.first
    return sweep.last, min(sweep.most, sweep.last + width)


@kernel
def advance_sweep(
    sweep: Sweep, matcher: PathMatcher, path: KnownPath, far: DelayLine, mics: History, transforms: int
) -> bool:
    """By at most so many ranges that hold sound. True once the matcher's match is the best of all."""
    match, other = matcher.match, matcher.other
    while transforms > 0 and not _is_done(sweep, matcher):
        low, high = _next_range(sweep, far.delay, matcher.wide.reach)
        sweep.first, sweep.last = min(sweep.first, low), max(sweep.last, high)
        if total_power(far.history, matcher.stop - low, high - low + matcher.window) <= TINY:
            continue
        transforms -= 1
        set_path(matcher.wide, path)
        fit_range(matcher, matcher.wide, far, mics, low, high, other)
        if other.residual < FARTHER * match.residual:
            match.delay, match.gain, match.residual = other.delay, other.gain, other.residual
    return _is_done(sweep, matcher)
