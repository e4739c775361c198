"""What the delay tracker keeps, takes in and sends out. Times without a unit are in samples."""

from typing import NamedTuple

from rtaec.dsp.delay.drift import DriftLoop
from rtaec.dsp.delay.estimator import DelayEstimator, cover_early
from rtaec.dsp.delay.hold import Hold
from rtaec.dsp.delay.lateness import Lateness
from rtaec.dsp.delay.line import DelayLine
from rtaec.dsp.delay.path_match import PathMatcher
from rtaec.dsp.delay.read_position import REACH_S, RETOUCH_S
from rtaec.dsp.delay.splice import SpliceFinder
from rtaec.dsp.delay.sweep import Sweep
from rtaec.dsp.delay.unheard import Levels
from rtaec.dsp.far_end.kinds import PAIRED, QUEUED
from rtaec.dsp.maths.history import History, use_all_room
from rtaec.dsp.maths.peak import Peak
from rtaec.dsp.mic_delay import MOST_ADDED_S, MicDelay, allow
from rtaec.jit.kernels import entry
from rtaec.jit.state import State

LEAD_S, LEAD_SHARE = 0.004, 1 / 32  # of the tail at most: taps before the echo's onset, for a converter's ringing
ACTIVE_SHARE, ACTIVITY_S = 0.01, 8.0  # the far end plays while it is within 20 dB of its peak in about this time

SEARCHING, TRACKING, VERIFYING, AWAITING, CUT = range(5)  # tracker.py has their table

# The event that goes out for each block.
NOTHING = 0
ECHO_SEEN = 1  # the cross-correlation has seen an echo within the filter,
DELAY_CHANGED = 2  # or at a new delay
PATH_MATCHED = 3  # the known path has matched
FALSE_ALARM = 4  # the echo that the filters are learning was a chance peak
HOLD_UNDONE = 5  # what they have learnt since the microphone was held back may be the user's voice

NO_MATCH, QUICK, SLOW = range(3)  # matching.py explains them

# How the filters fit, worst first: none holds an echo, it has left them, its gain is off, all is well.
NO_ECHO, ECHO_GONE, GAIN_OFF, FITS = range(4)


class FarEnd(NamedTuple):
    """A kind of far end: where its echo may lie, and what is done if that comes first."""

    early_s: float  # by which the echo may come before its far end
    reach_s: float  # to either side of a read position, which then takes up each change of the delay; 0 without one
    held_s: float  # for which the microphone may be held back in all
    margin_s: float  # the delay that an echo is given which came first
    ringing_db: float  # that it takes to follow an unknown sound which the microphone has first; see lateness.py


FAR_ENDS = (  # by kind
    FarEnd(0.25, 0.0, 0.3, 0.01, 2.5),  # PAIRED: placed by the frame count, so it is seldom late
    FarEnd(0.25, REACH_S, 0.0, 0.1, 2.25),  # QUEUED: placed reply after reply, and late whenever audio is lost
    FarEnd(0.5, 0.0, MOST_ADDED_S, 0.025, 1.5),  # CAPTURED: placed by its arrival, which is often late
)


class FilterStatus(State):
    """What the filters report after each block."""

    fit: int  # the best microphone's
    cancelling: bool  # one removes more than chance would,
    cancelling_well: bool  # or nearly all that its microphone has
    echo_missing: bool  # the estimated echo was not in the last block
    new_sound: bool  # that block had a sound that the estimate lacked
    proven: bool  # a filter has cancelled its echo well,
    residual: float  # and left this share of the microphone's power; else 1
    error_power: float  # over a slow match's window
    noise_floor: float


class Matches(State):
    """The search for the known path. Only matching.py writes here."""

    matcher: PathMatcher
    sweep: Sweep
    sweeping: int  # NO_MATCH, or the QUICK or SLOW one that it is extending
    gain: float  # at which the last match is to be adopted
    sure: bool  # the last match needed no second one to agree
    confirmations: int  # quick matches that have fit, since the tracker's state began or one did not
    wide_due: int  # quick matches that are still to cover all delays
    quick_at: int  # when the last quick match was made,
    quick_delay: float  # and what it found
    slow_due: float  # sound until the next slow match
    slow_every: float
    slow_delay: float  # what the last wide one found

    def __init__(self, matcher: PathMatcher) -> None:
        self.matcher, self.sweep = matcher, Sweep()


class Estimates(State):
    """What the cross-correlation has shown lately. Only placement.py writes here."""

    misplaced: int  # estimates that ask for another first tap, less the others since
    strength: float  # of the last of those
    since_well: float  # far end that has played since the filters last cancelled well
    patience: float  # far end that may still play before an echo that is neither cancelled nor seen is given up


class Tracker(State):
    far: DelayLine
    mics: History
    drift: list[DriftLoop]  # none if drift is not to be corrected
    estimator: DelayEstimator
    wide_estimator: DelayEstimator  # over a queued far end's whole reach
    estimates: Estimates
    matches: Matches
    splices: SpliceFinder
    lateness: Lateness
    levels: Levels
    mic_delay: MicDelay
    hold: Hold

    state: int
    entered: int  # when it began
    timeout: int
    found: bool  # an echo has been, at some time
    onset: float  # of the echo, after the first tap
    gain: float  # of the last match that was adopted,
    sure: bool  # and whether it has shown the echo path to be the same
    changed_at: int  # the past before this had another delay
    wary_until: int  # a player that has slipped is expected to do so again
    sound_at: int  # the last block in which the microphone stood out of its noise
    far_peak: Peak
    far_power: float  # in this block, without clicks
    playing: bool

    fixed: bool  # the user has set the delay
    kind: int  # of far end,
    early: int  # and its row of FAR_ENDS
    reach: int
    margin: int
    longest: int
    lead: int
    tolerance: float  # an onset this close to the first tap is inside the filter, and delays this close are the same
    tail: int
    block: int
    rate: int

    def __init__(
        self, far: DelayLine, mics: History, mic_delay: MicDelay, rate: int, longest: int,
        fixed_delay: int | None, correct_drift: bool,
    ) -> None:  # fmt: skip
        (partitions, loudspeakers, _, bins), self.fixed = far.spectra.shape, fixed_delay is not None
        self.far, self.mics, self.mic_delay, self.rate, self.longest = far, mics, mic_delay, rate, longest
        self.block, self.tail = bins - 1, partitions * (bins - 1)
        self.lead = round(min(LEAD_S * rate, LEAD_SHARE * self.tail))
        self.tolerance = self.lead / 4
        far.delay = max(0, (fixed_delay or 0) - self.lead)
        self.drift = [DriftLoop(rate, self.block, self.tail)] if correct_drift else []
        self.far_peak = Peak(self.block / rate, ACTIVITY_S)
        self.lateness, self.levels, self.hold = Lateness(), Levels(self.block, rate), Hold(mic_delay, far.history)

        widest = max(longest, round(FAR_ENDS[QUEUED].early_s * rate)) + 1
        self.matches, self.estimates = Matches(PathMatcher(far.spectra.shape, rate, widest)), Estimates()
        self.splices = SpliceFinder(self.matches.matcher.narrow, rate)
        earliest, reach = round(max(row.early_s for row in FAR_ENDS) * rate), round(REACH_S * rate)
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
    row, rate, history = FAR_ENDS[kind], tracker.rate, tracker.far.history
    tracker.kind, tracker.early = kind, round(row.early_s * rate)
    tracker.reach, tracker.margin = round(row.reach_s * rate), round(row.margin_s * rate)
    allow(tracker.mic_delay, round(row.held_s * rate))
    cover_early(tracker.estimator, tracker.early)
    if kind == QUEUED:
        use_all_room(history)
        history.retouch = round(RETOUCH_S * rate)
        history.postponed = 0  # the read position takes over that job
