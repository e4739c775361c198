"""The one warning about a far end that holds a copy of the microphone."""

from rtaec.dsp.readings import MicCopy
from rtaec.notices import Code, Notice

LASTING_S = 1.0  # a copy that was subtracted for less than this is not worth a warning
NOTHING_ELSE = 0.01  # share of the time: where the signals end, a block or two hold more than a trace


def with_copy_warning(warnings: list[Notice], copy: MicCopy, rate: int) -> list[Notice]:
    """It takes the place of those warnings that only describe what the subtraction has left."""
    if copy.samples < LASTING_S * rate:
        return warnings
    needless = {Code.FAR_END_SILENT, Code.FAR_END_IS_MIC, Code.MIC_IN_FAR_END}
    if copy.remaining < NOTHING_ELSE * copy.samples:
        text = "the far end is identical to the microphone, so nothing is cancelled; pass what the loudspeakers play"
        notice, needless = Notice(Code.FAR_END_IS_MIC, text), needless | {Code.NO_ECHO}
    else:
        text = (
            "the far end holds a copy of the microphone, as a mix of all sources does, and that was subtracted; "
            "a far end without it is safer"
        )
        notice = Notice(Code.MIC_IN_FAR_END, text)
    return [notice, *(each for each in warnings if each.code not in needless)]
