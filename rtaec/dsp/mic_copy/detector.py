"""Deciding whether the far end holds a copy of the microphone, and following its lag and gains."""

import math

from rtaec.dsp.maths.history import History
from rtaec.dsp.maths.vectors import clear
from rtaec.dsp.mic_copy.direction import FRAMES, Direction, add_frame, evidence_db
from rtaec.dsp.mic_copy.fit import WEIGHT_FLOOR, Fit, Residual, apply, refine, saving_db, take_over
from rtaec.dsp.mic_copy.frames import Frames, find_lag, needed_past, take_aligned
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State, Vector, filled

LOOK_S = 0.064  # between looks at a copy, or at a sign of one: half a frame
SEARCH_S = 0.16  # after a look that found nothing shared: a syllable
REST_S = 0.32  # after one that found an echo, which costs twice as much
SAME_LAG_S = 1e-4  # two fits of one copy are nearer than this
FIRST_LOOKS = 4  # that a sound which is newly shared gets in quick succession
STEPS = 3  # of a fit to one frame
PROOF_DB = 3.5  # of evidence; the echoes of real devices stay under 2
STEADY_PROOF_DB = 2.0  # suffices if the signals have long been alike, as no room's echo is: a copy shows little then
HINT_DB = 0.2  # of new evidence that is worth another look soon
ALIKE_DB = 8.0  # a saving that shows only one source to sound, even through a poor codec
EARLY_ALIKE_DB = 15.0  # the same at a lag that an echo can have, since a dry one often saves 13
NOTHING_LEFT_DB = 55.0  # a saving that leaves no room for the noise of a microphone beside a dry echo
LOUDER_DB = 0.5  # a gain above this is more than a rounding of 0 dB
REMEMBERED = 5  # looks that found nothing shared; one or two of them may have met an onset whose echo was still to come
ALONE_DB = 3.0  # by which a signal that sounds alone in those exceeds its level while the two are alike
TELLING_DB = 2.0  # a frame with less saving than this shows mainly the echo, which would pull the gains away
FORGOTTEN = 0.1  # per look that is learnt from: the memory is under a second of them
BETTER_DB = 3.0  # that a fit to one frame must save beyond the one in use to show that a fader has moved
CHANCE_DB = 0.2  # by which subtracting a true copy may raise a frame's level
REFUTED_DB = 3.0  # of rises beyond that, summed over looks


class Detector(State):
    frames: Frames
    residual: Residual
    fit: Fit
    found: bool  # `fit` is that of a copy
    learnt: int  # looks that have refined it
    harm_db: float  # that its subtraction has done since it last helped
    trial: Fit  # to the newest frame alone
    direction: Direction  # at the trial's lag
    promise_db: float  # its evidence, halved by each look since that found another lag
    tie_db: float  # the far end's level over the microphone's when the two were last alike at that lag
    echo_lag: float  # the last at which the microphone has held the far end, and more besides
    unshared_db: Vector  # a ring of the far end's level over the microphone's, in looks that found nothing shared,
    unshared: int  # and their number so far
    due: int  # sample number of the next look
    rate: int

    def __init__(self, far: History, mics: History, rate: int) -> None:
        channels = len(far.samples), len(mics.samples)
        self.frames, self.residual, self.rate = Frames(far, mics, rate), Residual(len(mics.samples)), rate
        self.fit, self.trial, self.direction = Fit(*channels), Fit(*channels), Direction(len(far.samples))
        self.unshared_db, self.tie_db, self.echo_lag = filled(-math.inf, REMEMBERED), -math.inf, rate

    def start_from(self, fit: Fit) -> None:
        take_over(fit, self.fit)
        self.found, self.due = True, needed_past(self.rate)  # the first frames may lack the start of an early copy


@kernel
def _fit_frame(detector: Detector, lag: float) -> float:
    """Fit `trial` to the aligned frames, and return its saving in dB."""
    trial, frames, residual = detector.trial, detector.frames, detector.residual
    trial.lag = lag
    clear(trial.gains)
    apply(trial, frames, residual)
    for _ in range(STEPS):
        refine(trial, frames, residual, 1.0)
        trial.lag = min(max(trial.lag, frames.lag - 1.0), frames.lag + 1.0)
        apply(trial, frames, residual)
    return saving_db(residual, WEIGHT_FLOOR)


@kernel
def _adopt_trial(detector: Detector) -> None:
    take_over(detector.trial, detector.fit)
    detector.found, detector.learnt, detector.harm_db, detector.direction.count = True, 0, 0.0, 0
    detector.tie_db, detector.promise_db = -math.inf, 0.0


@kernel
def _follow(detector: Detector) -> None:
    """Refine the fit in use, or replace it, or give it up."""
    fit, frames, residual = detector.fit, detector.frames, detector.residual
    take_aligned(frames, round(fit.lag))
    best_db = _fit_frame(detector, fit.lag)
    apply(fit, frames, residual)
    saved_db = saving_db(residual, WEIGHT_FLOOR)
    if best_db > max(saved_db + BETTER_DB, TELLING_DB):
        _adopt_trial(detector)
    elif saved_db > TELLING_DB:
        refine(fit, frames, residual, FORGOTTEN)
        detector.learnt, detector.harm_db = detector.learnt + 1, 0.0
    else:
        detector.harm_db = max(0.0, detector.harm_db - saved_db - CHANCE_DB)
    detector.found = detector.harm_db < REFUTED_DB and abs(fit.lag) <= frames.largest_lag + 1


@kernel
def _breaks_tie(detector: Detector) -> bool:
    """While only one source sounds, frames cannot tell a copy from a dry echo. Whether anything else shows a copy."""
    trial, near, level_db = detector.trial, SAME_LAG_S * detector.rate, detector.frames.level_db
    if saving_db(detector.residual, 0.0) > NOTHING_LEFT_DB:
        # The two are the same but for a gain. It is a copy if it comes later, or together and no louder, or if the
        # echo is elsewhere.
        channels_db = 20 * math.log10(len(trial.gains) / trial.gains.shape[1])
        elsewhere = near < abs(trial.lag - detector.echo_lag) <= 2 * detector.frames.largest_lag
        if trial.lag > near or (trial.lag > -near and level_db < channels_db + LOUDER_DB) or elsewhere:
            return True
    alone = 0  # times that the far end has sounded without such an echo
    for unshared_db in detector.unshared_db:
        alone += unshared_db > level_db + ALONE_DB
    return 2 * alone > REMEMBERED and abs(trial.lag - detector.echo_lag) > near


@kernel
def _seek(detector: Detector) -> float:
    """Adopt a copy if there is one. Returns the seconds until the next look."""
    frames, direction = detector.frames, detector.direction
    shared, lag = find_lag(frames)
    if not shared:
        detector.unshared_db[detector.unshared % REMEMBERED] = frames.level_db
        detector.unshared += 1
        if frames.level_db < detector.tie_db - ALONE_DB:
            detector.echo_lag = detector.trial.lag
        return SEARCH_S
    if abs(lag - detector.trial.lag) > SAME_LAG_S * detector.rate:
        if detector.promise_db > HINT_DB:  # the echo's peak and the copy's may take turns
            detector.promise_db /= 2
            return LOOK_S
        if detector.promise_db < -HINT_DB:
            detector.echo_lag = detector.trial.lag
        direction.count, detector.tie_db = 0, -math.inf
    take_aligned(frames, round(lag))
    saved_db = _fit_frame(detector, lag)
    add_frame(direction, detector.trial, frames, detector.residual)
    is_early = lag < -SAME_LAG_S * detector.rate
    evidence = evidence_db(direction, is_early)
    has_grown, detector.promise_db = evidence > max(0.0, detector.promise_db) + HINT_DB, evidence
    if evidence < -PROOF_DB:
        detector.echo_lag = lag
    is_tie = direction.count > 1 and saved_db > (EARLY_ALIKE_DB if is_early else ALIKE_DB) and evidence > -PROOF_DB
    detector.tie_db = frames.level_db if is_tie else detector.tie_db
    proof_db = STEADY_PROOF_DB if is_tie and direction.count >= FRAMES else PROOF_DB
    if evidence > proof_db or (is_tie and _breaks_tie(detector)):
        _adopt_trial(detector)
    is_new = direction.count < FIRST_LOOKS and saved_db > TELLING_DB
    return LOOK_S if detector.found or has_grown or is_new else REST_S


@kernel
def detect(detector: Detector) -> None:
    """Call after each block."""
    now = detector.frames.mics.now
    if now < detector.due:
        return
    wait_s = LOOK_S
    if detector.found:
        _follow(detector)
    else:
        wait_s = _seek(detector)
    detector.due = now + int(wait_s * detector.rate)
