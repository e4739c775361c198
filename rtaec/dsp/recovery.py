"""The last defence: a stage whose results are not finite starts afresh. No known input gets that far."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from rtaec.dsp.maths.vectors import is_finite
from rtaec.jit.checkpoint import Checkpoint, roll_back
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State


class Recovery(State):
    """Build it once the stage is ready to start. `shared` is what the stage holds but does not own, such as a bank."""

    start: Checkpoint
    count: int  # times that it has been needed

    def __init__(self, stage: Sequence[State], shared: Sequence[State | NDArray[Any]]) -> None:
        self.start = Checkpoint(stage, shared)


@kernel
def count_recoveries(recoveries: list[Recovery]) -> int:
    count = 0
    for number in range(len(recoveries)):
        count += recoveries[number].count
    return count


@kernel
def recovers(recovery: Recovery, checksum: float) -> bool:
    """`checksum` is a sum over the stage's results. True if the stage has had to start afresh."""
    if is_finite(checksum):
        return False
    roll_back(recovery.start)
    recovery.count += 1
    return True
