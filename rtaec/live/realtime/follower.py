"""Following the loudspeaker's clock from the microphone's, by how far the one runs ahead of the other.

This only has to hold the two together to a few milliseconds, for good. The canceller measures what is left from the
echo itself, to microseconds. It follows a slow change of the ratio while there is echo, but one in silence leaves it
wrong at the next sound. So the ratio changes as gently, and as seldom in silence, as the lead allows.
"""

import math

from rtaec.jit.kernels import kernel
from rtaec.jit.state import State, Vector, zeros

WINDOW = 20  # readings that are pooled; at one per 10 ms period, several of a sound server's bursts
PRIOR_S = 3.0  # the fit starts as if it had seen this long without drift, so that early jitter moves it little
MEMORY_S = 600.0  # and then looks this far back: a crystal wanders with its temperature, over minutes
LARGEST_DRIFT = 1000e-6  # cards are within 300 ppm of each other
SLEW_PER_S = 6e-6  # of the ratio, at most: the canceller follows that while the echo lasts
GENTLE_SLEW_PER_S = 1e-6  # and at this it lags so little that it also keeps time through the next pause
USUAL_LEAD_S = 0.01  # the lead is braked so that it stays within this
CATCH_UP_S = 1200.0  # and worked off over this time, which takes only a few ppm
DROPOUT_STEP_S = 0.002  # after a reported dropout, a step above the callbacks' jitter means lost frames
UNREPORTED_STEP_S = 0.025  # else it must exceed what coarse timing explains,
UNREPORTED_WINDOWS = 3  # and last this long, since a sound server may catch up after a pause
LARGEST_LEAD_S = 0.1  # further apart, the streams are put together at once


class Follower(State):
    ratio: float  # by how much faster than its nominal rate the played audio is read
    drift: float  # by how much faster the loudspeaker's clock runs, as fitted
    lead_s: float  # by how much the loudspeaker is ahead of where it is read, as fitted
    windows: int  # so far
    strays: int  # windows in a row that were far from the fit
    dropout: bool  # was reported since the last window
    sounding: bool  # the far end was, in this window
    sounded: bool  # or ever
    readings: Vector  # of this window, in order of size
    count: int
    elapsed_s: float

    def __init__(self) -> None:
        self.readings = zeros(WINDOW)


@kernel
def note_dropout(follower: Follower) -> None:
    follower.dropout, follower.count = True, 0


@kernel
def note_sound(follower: Follower) -> None:
    follower.sounding = follower.sounded = True


@kernel
def _steer(follower: Follower) -> None:
    growth = follower.drift - follower.ratio
    lead_after_braking_s = follower.lead_s * math.copysign(1, growth) + growth**2 / (2 * SLEW_PER_S)
    slew = GENTLE_SLEW_PER_S if follower.sounding else 0.0
    if lead_after_braking_s > USUAL_LEAD_S or not follower.sounded:
        slew = SLEW_PER_S
    wanted = min(LARGEST_DRIFT, max(-LARGEST_DRIFT, follower.drift + follower.lead_s / CATCH_UP_S))
    follower.ratio += min(slew * follower.elapsed_s, max(-slew * follower.elapsed_s, wanted - follower.ratio))


@kernel
def _fit(follower: Follower, surprise_s: float) -> None:
    """One step of a least-squares line through the leads."""
    span_s = follower.elapsed_s
    age_s = min(MEMORY_S, PRIOR_S + follower.windows * span_s)
    n = max(2.0, age_s / span_s)
    follower.lead_s += surprise_s * (4 * n - 2) / (n * (n + 1))
    follower.drift += surprise_s * 6 / (n * (n + 1) * span_s)


@kernel
def _conclude(follower: Follower) -> float:
    middle_s = 0.0  # the mean of the middle half, which late callbacks do not move
    for reading in follower.readings[WINDOW // 4 : WINDOW - WINDOW // 4]:
        middle_s += reading / (WINDOW - WINDOW // 4 * 2)
    follower.lead_s += (follower.drift - follower.ratio) * follower.elapsed_s
    surprise_s = middle_s - follower.lead_s
    follower.strays = follower.strays + 1 if abs(surprise_s) > UNREPORTED_STEP_S else 0
    lost_frames = follower.dropout and abs(surprise_s) > DROPOUT_STEP_S
    if follower.windows == 0 or lost_frames or follower.strays == UNREPORTED_WINDOWS:
        follower.strays = 0
        return surprise_s
    if abs(follower.lead_s) > LARGEST_LEAD_S:
        follower.lead_s = 0.0
        return middle_s
    if follower.strays == 0:
        _fit(follower, surprise_s)
        _steer(follower)
    return 0.0


@kernel
def follow(follower: Follower, lead_s: float, elapsed_s: float) -> float:
    """Take a reading of the lead. Returns the seconds of played audio to skip now, which is nearly always 0."""
    readings, at = follower.readings, follower.count
    while at > 0 and readings[at - 1] > lead_s:
        readings[at] = readings[at - 1]
        at -= 1
    readings[at] = lead_s
    follower.count, follower.elapsed_s = follower.count + 1, follower.elapsed_s + elapsed_s
    if follower.count < WINDOW:
        return 0.0
    skip_s = _conclude(follower)
    follower.windows, follower.count, follower.elapsed_s = follower.windows + 1, 0, 0.0
    follower.dropout = follower.sounding = False
    return skip_s
