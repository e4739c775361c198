"""Judging a sound that the far end and the microphone share: is it a copy of the microphone, or an echo?

The candidate is the lag at which they share it. Its evidence comes from direction.py, and is positive for a copy.
While only one source sounds, the two signals are *alike*: either model fits, so other signs have to decide.
"""

import math

from rtaec.dsp.mic_copy.direction import FRAMES, Direction, add_frame, evidence_db
from rtaec.dsp.mic_copy.fit import Fit, Residual, saving_db
from rtaec.dsp.mic_copy.frames import Frames
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State, Vector, filled

SAME_LAG_S = 1e-4  # two fits of one copy are nearer than this
PROOF_DB = 3.5  # of evidence; the echoes of real devices stay under 2
STEADY_PROOF_DB = 2.0  # suffices if the signals have long been alike, as no room's echo is: a copy shows little then
HINT_DB = 0.2  # of evidence that is more than chance
ALIKE_DB = 8.0  # a saving that shows only one source to sound, even through a poor codec
EARLY_ALIKE_DB = 15.0  # the same at a lag that an echo can have, since a dry one often saves 13
EXACT_DB = 55.0  # a saving that leaves no room for the noise of a microphone beside a dry echo
LOUDER_DB = 0.5  # a gain above this is more than a rounding of 0 dB
REMEMBERED = 5  # frames without a shared sound; one or two of them may have met an onset whose echo was still to come
ALONE_DB = 3.0  # by which a signal that sounds alone in those exceeds its level while the two are alike


class Candidate(State):
    """Levels are the far end's over the microphone's."""

    fit: Fit  # to the newest frame alone
    direction: Direction  # the frames so far at its lag
    evidence_db: float  # theirs, halved for each frame since that shared its sound at another lag
    rising: bool  # the newest frame has added to the evidence for a copy
    alike_level_db: float  # when the two were last alike at this lag
    echo_lag: float  # the last lag that has turned out to be an echo's
    unshared_levels_db: Vector  # a ring, of the last frames without a shared sound
    unshared_frames: int  # so far
    same_lag: float  # SAME_LAG_S in samples

    def __init__(self, loudspeakers: int, microphones: int, rate: int) -> None:
        self.fit, self.direction = Fit(loudspeakers, microphones), Direction(loudspeakers)
        self.unshared_levels_db = filled(-math.inf, REMEMBERED)
        self.alike_level_db = -math.inf
        self.echo_lag = rate  # beyond any that is sought
        self.same_lag = SAME_LAG_S * rate


@kernel
def forget_frames(candidate: Candidate) -> None:
    candidate.direction.count = 0
    candidate.alike_level_db = -math.inf


@kernel
def note_unshared(candidate: Candidate, level_db: float) -> None:
    candidate.unshared_levels_db[candidate.unshared_frames % REMEMBERED] = level_db
    candidate.unshared_frames += 1
    if level_db < candidate.alike_level_db - ALONE_DB:  # the microphone has a sound that a copy would hold too
        candidate.echo_lag = candidate.fit.lag


@kernel
def turn_to(candidate: Candidate, lag: float) -> bool:
    """Make this lag the candidate. False if the old one is kept, since an echo's peak and a copy's may take turns."""
    if abs(lag - candidate.fit.lag) <= candidate.same_lag:
        return True
    if candidate.evidence_db > HINT_DB:
        candidate.evidence_db /= 2
        return False
    if candidate.evidence_db < -HINT_DB:
        candidate.echo_lag = candidate.fit.lag
    forget_frames(candidate)
    return True


@kernel
def _is_exact_copy(candidate: Candidate, frames: Frames, residual: Residual) -> bool:
    """Whether the two are the same but for a gain, and that cannot be a dry echo."""
    lag, gains = candidate.fit.lag, candidate.fit.gains
    if saving_db(residual, 0.0) <= EXACT_DB:
        return False
    if lag > candidate.same_lag:  # an echo does not come first
        return True
    if lag > -candidate.same_lag:
        channels_db = 20 * math.log10(len(gains) / gains.shape[1])
        if frames.level_db < channels_db + LOUDER_DB:  # nor at the very same time, and no softer
            return True
    from_echo = abs(lag - candidate.echo_lag)
    return candidate.same_lag < from_echo <= 2 * frames.largest_lag


@kernel
def _has_played_without_echo(candidate: Candidate, frames: Frames) -> bool:
    """Whether the far end has lately sounded alone, which it could not if this were its echo."""
    alone = 0
    for level_db in candidate.unshared_levels_db:
        if level_db > frames.level_db + ALONE_DB:
            alone += 1
    return 2 * alone > REMEMBERED and abs(candidate.fit.lag - candidate.echo_lag) > candidate.same_lag


@kernel
def is_copy(candidate: Candidate, frames: Frames, residual: Residual, lag: float, saved_db: float) -> bool:
    """Take in a frame whose sound is shared at `lag`, once `fit` has been fitted to it and has saved so much."""
    is_early = lag < -candidate.same_lag
    add_frame(candidate.direction, candidate.fit, frames, residual)
    evidence = evidence_db(candidate.direction, is_early)
    candidate.rising = evidence > max(0.0, candidate.evidence_db) + HINT_DB
    candidate.evidence_db = evidence
    if evidence < -PROOF_DB:
        candidate.echo_lag = lag
        return False
    needed_db = EARLY_ALIKE_DB if is_early else ALIKE_DB
    if saved_db <= needed_db or candidate.direction.count == 1:
        return evidence > PROOF_DB
    candidate.alike_level_db = frames.level_db
    proof_db = STEADY_PROOF_DB if candidate.direction.count >= FRAMES else PROOF_DB
    if evidence > proof_db:
        return True
    return _is_exact_copy(candidate, frames, residual) or _has_played_without_echo(candidate, frames)
