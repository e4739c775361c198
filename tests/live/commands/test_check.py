"""What `rtaec check` concludes from scenes with a known fault."""

import numpy as np
import pytest
from kit import RATE, Scene, run

from rtaec.live.commands.check import QUIET_S, SPEECH_S, judge, measure

S = Scene(seconds=QUIET_S + SPEECH_S + 0.3)
S.far[: round(QUIET_S * RATE)] = 0
ECHO, FAR = S.echo_at(30), S.far[:, 0]


@pytest.mark.parametrize(
    ("mic", "far_end", "words"),
    [
        (ECHO + S.hiss, FAR, "passed"),
        (S.hiss, FAR, "headphones"),
        (S.hiss + 0.1, FAR, "headphones"),
        (0 * ECHO, FAR, "unmute"),
        (ECHO + S.hiss, 0 * FAR, "did not come back"),
        (FAR, FAR, "the far end itself"),
        (ECHO / 10 + 20 * S.hiss, FAR, "raise the volume"),
        (ECHO + S.hiss + S.voice * (np.arange(len(ECHO)) > 5 * RATE), FAR, "keep quiet"),
    ],
    ids=["sound", "no echo", "an offset", "muted", "no far end", "a loopback", "noise", "a talker"],
)
def test_the_verdict_names_the_fault(mic, far_end, words):
    out, canceller = run(mic, far_end, config="default")
    verdict = judge(measure(mic[:, None], far_end[:, None], out[:, None], RATE), canceller.stats)
    assert words in verdict.text and verdict.passed == (words == "passed")


def test_a_run_that_was_cut_short_is_not_judged():
    assert measure(*[ECHO[: 5 * RATE, None]] * 3, RATE) is None
