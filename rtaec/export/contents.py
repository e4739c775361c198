"""What an export holds, whatever its target: a layout for each form of stream, and the kernels that run on them."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple

from rtaec.bank.file import Bank
from rtaec.config import Config, output_channels
from rtaec.dsp import stream
from rtaec.dsp.far_end.resampler import fill_table, table_size
from rtaec.dsp.maths.pcm import narrow, widen
from rtaec.dsp.statistics import take_readings
from rtaec.engine.building import assemble, check_bank, check_stream
from rtaec.errors import InputError
from rtaec.jit.clock import Clock
from rtaec.jit.linking import Program
from rtaec.jit.relocation import Layout, Shared

MOST_CONSTANT_BYTES = 2**30  # x86-64 code reaches 2 GiB of data at most, and WebAssembly must hold the streams too
_ENTRIES: list[Any] = [
    stream.process, stream.process_pcm, stream.flush, stream.reset, stream.latency, stream.is_talking,
    stream.change_setting, stream.hand_over, stream.give_room, stream.spent_room, stream.clear_far_end,
    take_readings, table_size, fill_table, widen, narrow,
]  # fmt: skip


class Request(NamedTuple):
    """Every combination of the first four is exported."""

    rates: Sequence[int]
    loudspeakers: Sequence[int]
    microphones: Sequence[int]
    presets: Mapping[str, Config]
    bank: Bank | None = None


class Form(NamedTuple):
    rate: int
    loudspeakers: int
    microphones: int
    outputs: int
    preset: str


def _forms(request: Request) -> list[Form]:
    """The highest rates first, since a lower rate's constants are often the start of theirs."""
    forms = []
    for rate, loudspeakers, microphones, (preset, config) in itertools.product(
        sorted(request.rates, reverse=True), request.loudspeakers, request.microphones, request.presets.items()
    ):
        check_stream(config, rate, loudspeakers, microphones)
        if request.bank is not None:
            check_bank(request.bank, loudspeakers)
        forms.append(Form(rate, loudspeakers, microphones, output_channels(config, microphones), preset))
    return forms


class Contents:
    def __init__(self, request: Request) -> None:
        self.request, self.version, self.shared = request, metadata.version("rtaec"), Shared()
        self.layouts = {form: self._layout(form) for form in _forms(request)}
        entries = [*_ENTRIES, *(table.fill for table in self.shared.tables)]
        self.program = Program(entries, self.shared.kinds)

    def _layout(self, form: Form) -> Layout:
        config, bank = self.request.presets[form.preset], self.request.bank
        build = functools.partial(assemble, config, form.rate, form.loudspeakers, form.microphones, bank, False)
        layout = self.shared.add(build, left_out=[Clock])  # a clock holds this process's addresses
        if len(self.shared.constants) > MOST_CONSTANT_BYTES:
            raise InputError(
                f"the export would hold more than {MOST_CONSTANT_BYTES // 2**30} GiB of data; a bank is stored once "
                "for each rate, so name fewer with --rate, or use a smaller bank"
            )
        return layout
