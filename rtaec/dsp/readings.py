"""The records in which stages hand their statistics up. Times are in samples."""

from typing import NamedTuple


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
    talk: float  # probability that the near end is talking


class EchoPath(NamedTuple):
    """What a canceller knows of the echo."""

    convergence: float
    first_tap: float  # the filter's delay after the far end
    onset: float | None = None  # the echo's, if it is known
    drift: float = 0.0  # samples per sample
    drift_at_limit: bool = False
    missing: bool = False  # an echo has been sought, and never found
    late: float = 0.0  # by which the far end comes after an echo that is not being cancelled
    bank_benefit_db: float = 0.0


class Readings(NamedTuple):
    levels: Levels
    path: EchoPath
    mic_delay: int  # which the path's times include
