"""What the delay tracker keeps, takes in and sends out. Times without a unit are in samples."""

import math
from typing import NamedTuple

from rtaec.dsp.delay.causality import SURE
from rtaec.dsp.delay.drift import DriftLoop
from rtaec.dsp.delay.estimator import DelayEstimator, cover_early
from rtaec.dsp.delay.lateness import Lateness
from rtaec.dsp.delay.line import DelayLine
from rtaec.dsp.delay.path_match import PathMatcher
from rtaec.dsp.delay.read_position import REACH_S, RETOUCH_S
from rtaec.dsp.far_end.kinds import PAIRED, QUEUED
from rtaec.dsp.maths.history import History, use_all_room
from rtaec.dsp.maths.peak import Peak
from rtaec.dsp.mic_delay import MOST_ADDED_S, MicDelay, allow
from rtaec.jit.kernels import entry
from rtaec.jit.state import State

LEAD_S, LEAD_SHARE = 0.004, 1 / 32  # of the tail at most: taps before the echo's onset, for a converter's ringing
SLOW_EVERY_S = (0.09, 4.0)  # of sound between slow matches at first, and at last: on headphones no echo ever comes
ACTIVE_SHARE, ACTIVITY_S = 0.01, 8.0  # the far end plays while it is within 20 dB of its peak in about this time

SEARCHING, TRACKING, VERIFYING, AWAITING, LOST, CUT = range(6)
# The event that goes out for each block: none, the cross-correlation has seen an echo within the filter, or at a new
# delay, the known path has matched at `gain`, or the echo that the filters are learning was a chance peak.
NOTHING, ECHO_SEEN, DELAY_CHANGED, PATH_MATCHED, FALSE_ALARM = range(5)
# How the filters fit, worst first: none holds an echo, it has left them, its gain is off, all is well.
NO_ECHO, ECHO_GONE, GAIN_OFF, FITS = range(4)


class FarEnd(NamedTuple):
    """A kind of far end: where its echo may lie, and what is done if that comes first."""

    early_s: float  # by which the echo may come before its far end
    reach_s: float  # to either side of a read position, which then takes up each change of the delay; 0 without one
    held_s: float  # for which the microphone may be held back in all
    spare_s: float  # the delay that an echo is given which came first
    log_odds: float  # for an echo, that it takes to follow an unknown sound which the microphone has first


FAR_ENDS = (  # by kind
    FarEnd(0.25, 0.0, 0.3, 0.01, math.inf),  # PAIRED: laid by the frame count, so it is seldom late from the start
    FarEnd(0.25, REACH_S, 0.0, 0.1, 1.5 * SURE),  # QUEUED: laid reply after reply; a returned voice is within its reach
    FarEnd(0.5, 0.0, MOST_ADDED_S, 0.025, SURE / 2),  # CAPTURED: laid by its arrival, which is often late
)


class FilterStatus(State):
    """What the filters report after each block."""

    fit: int  # the best microphone's
    cancelling: bool
    young: bool  # they have only just found an echo, so a move costs little
    echo_missing: bool  # the estimated echo was not in the last block
    new_sound: bool  # that block had a sound that the estimate lacked
    left: float  # the share of the microphone's power that a proven filter leaves; else 1
    error_power: float  # over a slow match's window
    noise_floor: float


class Tracker(State):
    far: DelayLine
    mics: History
    mic_delay: MicDelay
    drift: list[DriftLoop]  # none if drift is not to be corrected
    estimator: DelayEstimator
    wide_estimator: DelayEstimator  # over a queued far end's whole range
    matcher: PathMatcher
    gain: float  # of the last match that was adopted
    state: int
    entered: int  # when it began
    timeout: int
    confirmations: int
    sweeps: int
    quick_at: int  # the last quick match
    slow_due: float  # sound until the next slow one
    slow_every: float
    quick_delay: float  # what the last of each found
    slow_delay: float
    dissent: int  # estimates in a row that want another delay
    credit: float
    lateness: Lateness
    sound_at: int  # the last block in which the microphone stood out of its noise
    onset: float  # of the echo, after the first tap
    found: bool  # one has been, at some time
    changed_at: int  # the past before this had another delay
    far_peak: Peak
    far_power: float  # in this block, without clicks
    playing: bool
    fixed: bool  # the user has set the delay
    kind: int  # of far end,
    early: int  # and its row of FAR_ENDS
    reach: int
    spare: int
    log_odds: float
    longest: int
    lead: int
    slack: float  # an onset this close to the first tap is inside the filter, and delays this close are the same
    tail: int
    block: int
    rate: int

    def __init__(
        self, far: DelayLine, mics: History, mic_delay: MicDelay, rate: int, longest: int,
        fixed_delay: int | None, correct_drift: bool,
    ) -> None:  # fmt: skip
        (partitions, _, _, bins), self.fixed = far.spectra.shape, fixed_delay is not None
        self.far, self.mics, self.mic_delay, self.rate, self.longest = far, mics, mic_delay, rate, longest
        self.block, self.tail = bins - 1, partitions * (bins - 1)
        self.lead = round(min(LEAD_S * rate, LEAD_SHARE * self.tail))
        self.slack = self.lead / 4
        far.delay = max(0, (fixed_delay or 0) - self.lead)
        self.drift = [DriftLoop(rate, self.block, self.tail)] if correct_drift else []
        self.lateness = Lateness()
        self.matcher = PathMatcher(far.spectra.shape, rate, max(longest, round(FAR_ENDS[PAIRED].early_s * rate)) + 1)
        self.far_peak = Peak(self.block / rate, ACTIVITY_S)
        self.slow_every = SLOW_EVERY_S[0] * rate
        loudspeakers, reach = len(far.window), round(REACH_S * rate)
        earliest = round(max(row.early_s for row in FAR_ENDS) * rate)
        self.estimator = DelayEstimator(loudspeakers, rate, earliest, 0, longest, self.tail)
        self.wide_estimator = DelayEstimator(
            loudspeakers, rate, 0, -reach, max(longest, reach), self.tail, seldom_used=True
        )
        expect_kind(self, PAIRED)

    @property
    def echo_delay(self) -> float | None:
        return self.far.delay + self.onset if self.found else self.far.delay + self.lead if self.fixed else None


@entry
def expect_kind(tracker: Tracker, kind: int) -> None:
    """From now on the far end is of this kind. The state has room for each."""
    row, rate = FAR_ENDS[kind], tracker.rate
    tracker.kind, tracker.early, tracker.log_odds = kind, round(row.early_s * rate), row.log_odds
    tracker.reach, tracker.spare = round(row.reach_s * rate), round(row.spare_s * rate)
    allow(tracker.mic_delay, round(row.held_s * rate))
    cover_early(tracker.estimator, tracker.early)
    if kind == QUEUED:
        use_all_room(tracker.far.history)
        tracker.far.history.retouch = round(RETOUCH_S * rate)
