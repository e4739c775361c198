"""Deciding whether the far end holds a copy of the microphone, and following its lag and gains.

It looks at one frame at a time. A fit's *saving* is by how much subtracting it lowers the far end.

state      each look                                      ends when                                in
not found  seeks a shared sound, and judges it            the candidate is a copy (candidate.py)   found
found      refines the fit, or replaces it by a better    subtracting it keeps raising the level,  not found
                                                          or its lag has left the range
"""

from rtaec.dsp.maths.history import History
from rtaec.dsp.maths.vectors import clear
from rtaec.dsp.mic_copy.candidate import Candidate, forget_frames, is_copy, note_unshared, turn_to
from rtaec.dsp.mic_copy.fit import WEIGHT_FLOOR, Fit, Residual, apply, refine, saving_db, take_over
from rtaec.dsp.mic_copy.frames import Frames, find_lag, needed_past, take_aligned
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

LOOK_S = 0.064  # between looks at a copy, or at a sign of one: half a frame
SEARCH_S = 0.16  # after a look that found nothing shared: a syllable
REST_S = 0.32  # after one that found an echo, which costs twice as much
FIRST_LOOKS = 4  # that a sound which is newly shared gets in quick succession
STEPS = 3  # of a fit to one frame
TELLING_DB = 2.0  # a frame with less saving than this shows mainly the echo, which would pull the gains away
FORGOTTEN = 0.1  # per look that is learnt from: the memory is under a second of them
BETTER_DB = 3.0  # that a fit to one frame must save beyond the one in use to show that a fader has moved
CHANCE_DB = 0.2  # by which subtracting a true copy may raise a frame's level
REFUTED_DB = 3.0  # of rises beyond that, summed over looks


class Detector(State):
    frames: Frames
    residual: Residual
    candidate: Candidate
    found: bool
    fit: Fit  # of the copy that has been found
    learnt: int  # looks that have refined it
    rise_db: float  # by which subtracting it has raised the far end since it last lowered it, summed over looks
    due: int  # sample number of the next look
    rate: int

    def __init__(self, far: History, mics: History, rate: int) -> None:
        loudspeakers, microphones = len(far.samples), len(mics.samples)
        self.frames, self.residual, self.rate = Frames(far, mics, rate), Residual(microphones), rate
        self.fit, self.candidate = Fit(loudspeakers, microphones), Candidate(loudspeakers, microphones, rate)

    def start_from(self, fit: Fit) -> None:
        take_over(fit, self.fit)
        self.found, self.due = True, needed_past(self.rate)  # the first frames may lack the start of an early copy


@kernel
def _fit_frame(detector: Detector, lag: float) -> float:
    """Fit the candidate to the newest frames at this lag, and return its saving in dB."""
    fit, frames, residual = detector.candidate.fit, detector.frames, detector.residual
    take_aligned(frames, round(lag))
    fit.lag = lag
    clear(fit.gains)
    apply(fit, frames, residual)
    for _ in range(STEPS):
        refine(fit, frames, residual, 1.0)
        fit.lag = min(max(fit.lag, frames.lag - 1.0), frames.lag + 1.0)
        apply(fit, frames, residual)
    return saving_db(residual, WEIGHT_FLOOR)


@kernel
def _adopt_candidate(detector: Detector) -> None:
    take_over(detector.candidate.fit, detector.fit)
    detector.found = True
    detector.learnt = 0
    detector.rise_db = 0.0
    forget_frames(detector.candidate)
    detector.candidate.evidence_db = 0.0


@kernel
def _follow(detector: Detector) -> None:
    fit, frames, residual = detector.fit, detector.frames, detector.residual
    best_db = _fit_frame(detector, fit.lag)
    apply(fit, frames, residual)
    saved_db = saving_db(residual, WEIGHT_FLOOR)
    if best_db > max(saved_db + BETTER_DB, TELLING_DB):
        _adopt_candidate(detector)
    elif saved_db > TELLING_DB:
        refine(fit, frames, residual, FORGOTTEN)
        detector.learnt += 1
        detector.rise_db = 0.0
    else:
        detector.rise_db = max(0.0, detector.rise_db - saved_db - CHANCE_DB)
    if detector.rise_db >= REFUTED_DB or not abs(fit.lag) <= frames.largest_lag + 1:
        detector.found = False


@kernel
def _seek(detector: Detector) -> float:
    """Returns the seconds until the next look."""
    frames, candidate = detector.frames, detector.candidate
    shared, lag = find_lag(frames)
    if not shared:
        note_unshared(candidate, frames.level_db)
        return SEARCH_S
    if not turn_to(candidate, lag):
        return LOOK_S
    saved_db = _fit_frame(detector, lag)
    if is_copy(candidate, frames, detector.residual, lag, saved_db):
        _adopt_candidate(detector)
        return LOOK_S
    is_new = candidate.direction.count < FIRST_LOOKS and saved_db > TELLING_DB
    return LOOK_S if candidate.rising or is_new else REST_S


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
