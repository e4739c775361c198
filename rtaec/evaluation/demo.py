"""The built-in scene: two far-end voices, a simulated office, and someone who interrupts."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.writer import write_audio
from rtaec.bank.named import find_recipe
from rtaec.bank.simulate import read_recipe
from rtaec.canceller import cancel_echo
from rtaec.evaluation.measures import erle_db
from rtaec.evaluation.scenes import SPEECH_DBFS, at_level, echo_of, noise, speech
from rtaec.offline.pair import Inputs

BANK = "demo-room"
SECONDS = 10.0
TALK_S = (5.0, 9.0)  # when the near end speaks
LATENCY_S = 0.0437  # of the simulated sound card
RESPONSE_S = 0.3
NOISE_DBFS = -66.0
SPANS_S = {"first 2 s": (0.0, 2.0), "2-5 s": (2.0, 5.0), "double talk, 5-9 s": TALK_S}


class Demo(NamedTuple):
    rate: int
    far_end: NDArray[Any]
    echo: NDArray[Any]
    near_end: NDArray[Any]  # voice and noise


def make_demo() -> Demo:
    """The microphone is at a position that the bank does not hold."""
    recipe, rng = read_recipe(find_recipe(BANK)), np.random.default_rng(2)
    rate = recipe.rate
    far_end = np.stack([speech(rng, SECONDS, rate, voice) for voice in ("assistant", "caller")], 1)
    paths = recipe.responses(recipe.draw_positions(rng, 1)[0], round(RESPONSE_S * rate))
    echo, near_end = (
        at_level(echo_of(far_end, paths, LATENCY_S * rate), SPEECH_DBFS),
        noise(rng, len(far_end), NOISE_DBFS),
    )
    voice = speech(rng, TALK_S[1] - TALK_S[0], rate, "user")
    near_end[round(TALK_S[0] * rate) :][: len(voice)] += voice
    return Demo(rate, far_end, echo, near_end)


def write_demo(demo: Demo, folder: Path) -> Inputs:
    inputs = Inputs(folder / "before.wav", (folder / "far_end.wav",))
    write_audio(inputs.mic, demo.echo + demo.near_end, demo.rate, "PCM_16")
    write_audio(inputs.far_end[0], demo.far_end, demo.rate, "PCM_16")
    return inputs


def linear_erle(demo: Demo, bank: str | None) -> dict[str, float]:
    out = cancel_echo(demo.echo + demo.near_end, demo.far_end, demo.rate, bank=bank, config={"linear": True})
    return {name: erle_db(demo.echo, out - demo.near_end, demo.rate, *span) for name, span in SPANS_S.items()}
