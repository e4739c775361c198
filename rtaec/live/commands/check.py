"""The self-test of a computer's devices: what it plays, what it measures, and its verdict."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.warnings import REMOVED_DB, SILENT_POWER
from rtaec.engine.stats import Stats, notices
from rtaec.notices import Code

QUIET_S = 1.0  # before the speech, for the microphone's noise
SPEECH_S = 9.0
JUDGED_S = 4.0  # at the end of the speech, by when the canceller has converged
FLOOR_DBFS = -120.0  # stands for digital silence
SILENT_DBFS = 10 * np.log10(SILENT_POWER)
NEAR_NOISE_DB = 6.0  # an output this close to the noise has little echo left, or none that can be measured
# Warnings that name a cause, and say what to try.
_CAUSES = (
    Code.NO_PERMISSION, Code.CLIPPING, Code.ECHO_TOO_LATE, Code.FAR_END_LATE, Code.WRONG_RATE, Code.CLOCK_DRIFT,
)  # fmt: skip


class Prompt:
    """A source of silence, and then of speech."""

    channels = 1

    def __init__(self, speech: NDArray[Any], rate: int) -> None:
        self._left = np.pad(speech, (round(QUIET_S * rate), 0)).astype(np.float32)[:, None]

    def read(self, frames: int) -> NDArray[np.float32]:
        piece, self._left = self._left[:frames], self._left[frames:]
        return piece


class Measured(NamedTuple):
    noise_dbfs: float
    mic_dbfs: float
    far_end_dbfs: float
    output_dbfs: float

    @property
    def removed_db(self) -> float:
        return self.mic_dbfs - self.output_dbfs


class Verdict(NamedTuple):
    passed: bool
    text: str


def _dbfs(frames: NDArray[Any]) -> float:
    """Without a converter's offset, which the canceller would get credit for."""
    return float(10 * np.log10(max(frames.var(0).mean(), 10 ** (FLOOR_DBFS / 10))))


def measure(mic: NDArray[Any], far_end: NDArray[Any], output: NDArray[Any], rate: int) -> Measured | None:
    """Of (frames, channels) arrays; None for a run that was cut short."""
    end_s = QUIET_S + SPEECH_S
    if len(mic) < (end_s - QUIET_S) * rate:
        return None
    quiet = slice(round(QUIET_S / 4 * rate), round(QUIET_S * 3 / 4 * rate))  # clear of a device's first click
    judged = slice(round((end_s - JUDGED_S) * rate), round(end_s * rate))
    return Measured(_dbfs(mic[quiet]), *(_dbfs(signal[judged]) for signal in (mic, far_end, output)))


def _failure(levels: Measured, stats: Stats) -> str | None:
    cause = next((each.text for each in notices(stats) if each.code in _CAUSES), None)
    if levels.mic_dbfs < SILENT_DBFS:
        return (
            "the microphone is silent; unmute it, let this program use it in the system's privacy settings, "
            "or name another with --mic"
        )
    if levels.far_end_dbfs < SILENT_DBFS:
        return cause or "the speech did not come back as far end; name the output or the input that carries it"
    if Code.FAR_END_IS_MIC in stats.warning_codes:
        return "the microphone carries the far end itself; name a real microphone with --mic"
    if stats.delay_ms is None or Code.NO_ECHO in stats.warning_codes:
        return cause or (
            "no echo was found; that is right for headphones. Otherwise raise the volume, check that the speech came "
            "from the loudspeaker, and turn off the system's own echo cancellation"
        )
    if levels.removed_db >= REMOVED_DB:
        return None
    if stats.dropouts or stats.lost_frames:
        return cause or "audio was lost, which lets echo through; close other programs, or raise --latency-ms"
    if levels.output_dbfs < levels.noise_dbfs + NEAR_NOISE_DB:
        return cause or "the echo is too close to the noise to be measured; raise the volume, or quieten the room"
    return cause or (
        "too much is left; keep quiet during the check, lower the volume, "
        "and turn off the devices' enhancements and automatic gain"
    )


def judge(levels: Measured, stats: Stats) -> Verdict:
    if (failure := _failure(levels, stats)) is not None:
        return Verdict(False, f"failed: {failure}")
    advice = [each.text for each in notices(stats) if each.code in _CAUSES]
    advice += ["audio was lost, so raise --latency-ms if you hear echo"] if stats.dropouts else []
    return Verdict(True, ". But ".join(["passed: the echo was found and removed", *advice[:1]]))
