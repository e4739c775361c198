"""The records in which stages hand their statistics up. Times are in samples."""

from typing import Any, NamedTuple

from numpy.typing import NDArray


class Levels(NamedTuple):
    """What the signals themselves show."""

    samples: int
    active_samples: int  # during which the far end played
    invalid_samples: int
    clipped_share: float
    clipped_samples: int
    mic_power: float  # recent
    far_power: float
    out_power: float
    far_loudest: float  # the power of its loudest block ever
    mic_energy: float  # of the whole stream
    likeness: float  # correlation of microphone and far end at lag zero
    erle_db: float
    linear_erle_db: float
    linear_left: float  # the linear output's share of the microphone while the far end plays, double talk included
    talk: float  # probability that the near end says words
    talking: bool


class EchoPath(NamedTuple):
    """What a canceller knows of the echo."""

    convergence: float
    first_tap: float  # the filter's delay after the far end
    onset: float | None = None  # the echo's, if it is known
    drift: float = 0.0  # samples per sample
    drift_at_limit: bool = False
    missing: bool = False  # an echo has been sought, and never found
    lost: bool = False  # one was found, but no filter holds it now
    late: float = 0.0  # by which the far end has been seen after its echo
    late_ringing_db: float = 0.0  # positive if the microphone's version of that sound is the one that rings
    longest: float = 0.0  # the largest delay that is followed
    failing: int = 0  # far-end activity since the echo was last cancelled well
    queued: bool = False  # the far end is not paired with the microphone
    bank_benefit_db: float = 0.0
    recoveries: int = 0  # times that a stage has started afresh because its state was not finite


class Envelopes(NamedTuple):
    """(frames, bands) of changes in level, oldest first."""

    mic: NDArray[Any]
    far_end: NDArray[Any]
    frame_s: float
    powers: NDArray[Any]  # (frames, 2): of the microphone and the far end


class MicCopy(NamedTuple):
    """Of a far end that holds a copy of the microphone."""

    samples: int = 0  # from which the copy was subtracted
    remaining: int = 0  # those of them that held anything else


class Readings(NamedTuple):
    levels: Levels
    path: EchoPath
    mic_delay: int  # which the path's times include
    mic_copy: MicCopy = MicCopy()
