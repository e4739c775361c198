"""What a stream knows about itself, as one flat record. dsp/statistics.py fills it."""

import inspect

from rtaec.jit.state import State


class Readings(State):
    """It holds only scalars, so a host may pass any array of as many 8-byte values. The exports read the first part."""

    # The numbers of `Stats`, all as floats. NaN stands for None.
    seconds: float
    erle_db: float
    linear_erle_db: float
    delay_ms: float
    drift_ppm: float
    convergence: float
    near_end_activity: float
    talking: float
    clipped_samples: float
    mic_dbfs: float
    far_end_dbfs: float
    output_dbfs: float
    bank_helping: float
    bank_benefit_db: float

    # What the signals themselves show.
    active_s: float  # during which the far end played
    invalid_samples: int
    clipped_share: float
    far_loudest: float  # the power of its loudest block ever
    mic_energy: float  # of the whole stream
    likeness: float  # correlation of microphone and far end at lag zero
    denoise_db: float  # that the ERLE may include
    copied_s: float  # of far end from which a copy of the microphone was subtracted,
    copy_left_s: float  # and those of them that held anything else

    # What the canceller knows of the echo.
    mic_delay_ms: float  # by which the microphone is held back against the far end
    response_delay: float  # frames from the far end as it was given to the filter's first tap
    drift_at_limit: bool
    missing: bool  # an echo has been sought, and never found
    lost: bool  # one was found, but no filter holds it now
    late_ms: float  # by which the far end has been seen after its echo
    late_ringing_db: float  # positive if the microphone's version of that sound is the one that rings
    hold_undone: bool  # the microphone was held back for that, and then that echo was missing
    longest_ms: float  # the largest delay that is followed
    failing_s: float  # of far-end activity since the echo was last cancelled well
    queued: bool  # the far end is
    recoveries: int  # times that a stage has started afresh because its state was not finite


FIELDS = tuple(inspect.get_annotations(Readings))
STATS = FIELDS[: FIELDS.index("active_s")]
