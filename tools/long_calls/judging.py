"""Running a call through a canceller, and what must hold in each spell, whatever has gone before."""

import contextlib
import dataclasses
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.bank.file import write_bank
from rtaec.engine.running import Aligner, Core
from rtaec.support.samples import Frames
from tools.long_calls.calls import ALONE_S, SMEAR_S, TALK_S, WITHOUT_ECHO, Call, Setup, Spell, draw_setup
from tools.long_calls.sounds import hiss, room

LOUDER_DB = 1.0  # the most by which a second of output may exceed the microphone's
RINGING_SHARE = 1e-3  # of the second before counts too, since the high-pass against DC rings after a click
QUIET_DBFS = -60.0  # is added to the microphone's power in that comparison
PAPER_LOUDER_DB = 12.0  # the paper's filter has no guard, so it is only held against the call's loudest second
VOICE_LOST_DB = 3.0  # of a voice that may lie 10 dB under the echo, and more with several loudspeakers
ENOUGH_DB = 30.0  # of echo removed; less is compared with a fresh canceller on the same spell,
BEHIND_DB = 6.0  # and may be this far behind it
NEAR_NOISE_DB = 6.0  # an output this close to the room's noise has no echo to show
BANK_ENTRIES, BANK_S = 20, 0.064


class Verdict(NamedTuple):
    """Of one spell. The figures are the worst microphone's, in dB."""

    event: str
    removed: float  # NaN without an echo
    voice_lost: float
    louder: float
    faults: list[str]

    def __str__(self) -> str:
        figures = f"removed {self.removed:.0f}, voice lost {self.voice_lost:.1f}, louder {self.louder:.1f} dB"
        return f"{self.event}: {', '.join(self.faults)}; {figures}"


def _db(power: Any) -> Any:
    return 10 * np.log10(power + 1e-20)


def _powers(audio: Frames, size: int) -> NDArray[Any]:
    """(windows, channels) of power without DC."""
    windows = np.ascontiguousarray(audio[: len(audio) // size * size].T).reshape(audio.shape[1], -1, size)
    return np.asarray(windows.var(2).T, float)


def _process(core: Core, spell: Spell, queued: bool) -> Frames:
    if not queued:
        return core.process(spell.mic, spell.far_end)
    pieces, done = [], 0
    for reply in spell.replies:
        pieces.append(core.process(spell.mic[done : reply.start]))
        core.far_end.put(spell.far_end[reply], core.sample_rate)
        done = reply.start
    return np.concatenate([*pieces, core.process(spell.mic[done:])])


def _left_db(out: Frames, rate: int) -> NDArray[Any]:
    return np.asarray(_db(_powers(out[ALONE_S[0] * rate : ALONE_S[1] * rate], rate).mean(0)))


def _voice_lost_db(spell: Spell, out: Frames, rate: int) -> float:
    voice, kept = (np.diff(x[TALK_S[0] * rate : len(out)], axis=0) for x in (spell.voice, out))
    return float(-_db(((voice @ kept / (voice @ voice)) ** 2).min())) if voice.any() else 0.0


def _is_finite(core: Core, out: Frames) -> bool:
    figures = [value for value in dataclasses.astuple(core.stats(0.0)) if isinstance(value, float)]
    return all(np.isfinite(values).all() for values in (out, core.impulse_response, figures))


def _fresh_left_db(setup: Setup, spell: Spell) -> NDArray[Any]:
    core = Core(setup.rate, setup.loudspeakers, setup.microphones, None, setup.config, None)
    return _left_db(Aligner(core)(_process(core, spell, setup.queued)), setup.rate)


def _judge(setup: Setup, core: Core, spell: Spell, out: Frames, loudest: float) -> Verdict:
    """`out` is aligned with the spell, and lacks its end. `loudest` is a power that the output may always have."""
    rate, paper = setup.rate, setup.preset == "paper"
    left_db, echo_db, powers = _left_db(out, rate), _left_db(spell.echo, rate), _powers(out, rate)
    edge = round(SMEAR_S * rate)
    around = (spell.mic[max(0, second * rate - edge) : (second + 1) * rate + edge] for second in range(len(powers)))
    heard = np.concatenate([_powers(part, len(part)) * len(part) / rate for part in around]) + 10 ** (QUIET_DBFS / 10)
    heard[0] += spell.carried
    heard[1:] += RINGING_SHARE * heard[:-1]
    heard = np.maximum(heard, loudest)
    if core.outputs < core.microphones:  # a beam may sound like any of them
        heard, echo_db = heard.max(1, keepdims=True), echo_db.max(keepdims=True)
    louder, voice_lost = float(_db((powers / heard).max())), _voice_lost_db(spell, out, rate)
    showing = (echo_db - left_db < ENOUGH_DB) & (left_db > spell.noise_dbfs + NEAR_NOISE_DB)
    echoing = spell.event not in WITHOUT_ECHO
    failing = {
        "not finite": not _is_finite(core, out),
        "started afresh": core.readings().recoveries > 0,
        "louder": louder > (PAPER_LOUDER_DB if paper else LOUDER_DB),
        "voice lost": not paper and voice_lost > VOICE_LOST_DB,
        "behind a fresh canceller": not paper and echoing and showing.any()
        and (showing & (left_db > _fresh_left_db(setup, spell) + BEHIND_DB)).any(),
    }  # fmt: skip
    removed = float((echo_db - left_db).min()) if echoing else np.nan
    return Verdict(spell.event, removed, voice_lost, louder, [name for name, failed in failing.items() if failed])


def _banks(rng: np.random.Generator, setup: Setup, call: Call, path: Path) -> tuple[Path | None, Path | None]:
    """One to use, and one to learn."""
    if setup.bank in ("right", "wrong"):
        paths = call.paths if setup.bank == "right" else room(rng, 1, setup.loudspeakers, setup.rate)
        entry = paths[0, :, : round(BANK_S * setup.rate)]
        write_bank(path, entry * (1 + hiss(rng, (BANK_ENTRIES, *entry.shape), -15)), setup.rate, "simulated")
        return path, None
    return None, path if setup.bank == "learnt" else None


def run_call(seed: int, spells: int, speech: Path | None = None, **fixed: Any) -> Iterator[tuple[Setup, Verdict]]:
    """`fixed` are fields of the set-up that are not left to the seed."""
    rng = np.random.default_rng(seed)
    setup = dataclasses.replace(draw_setup(rng), **fixed)
    call, owed, loudest = Call(rng, setup, speech), 0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        bank, learn = _banks(rng, setup, call, Path(folder, "bank.npz"))
        with contextlib.closing(
            Core(setup.rate, setup.loudspeakers, setup.microphones, bank, setup.config, learn)
        ) as core:
            aligned = Aligner(core)
            for spell in itertools.islice(call, spells):
                out = aligned(_process(core, spell, setup.queued))[owed:]
                owed = len(spell.mic) - len(out)
                for signal in (spell.mic, spell.far_end) if setup.preset == "paper" else ():
                    loudest = max(loudest, _powers(signal, setup.rate).max())
                yield setup, _judge(setup, core, spell, out, loudest)
