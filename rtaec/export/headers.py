"""The generated C of an export: its layouts, and the constants that the hand-written C shares with Python."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

from rtaec.config import MAX_CHANNELS, RATE_RANGE_HZ, Config
from rtaec.dsp import readings, settings, warnings
from rtaec.dsp.far_end import kinds, resampler, sender
from rtaec.export.contents import Contents, Request
from rtaec.jit.linking import c_name
from rtaec.jit.state import CACHE_LINE


def _listed(values: Iterable[object]) -> str:
    *others, last = map(str, values)
    return f"{', '.join(others)} or {last}" if others else last


def layouts_text(request: Request) -> str:
    return (
        f"{_listed(request.rates)} Hz, with {_listed(request.loudspeakers)} loudspeaker(s), "
        f"{_listed(request.microphones)} microphone(s), and the preset {_listed(request.presets)}"
    )


def built_header(contents: Contents) -> str:
    fields = {field.name: field for field in dataclasses.fields(Config)}
    ranges = {key: fields[key].metadata["range"] for key in settings.KEYS}
    numbers = {
        "CACHE_LINE": CACHE_LINE,
        "TABLES_SIZE": contents.shared.tables_size,
        "MOST_CHANNELS": MAX_CHANNELS,
        "LOWEST_RATE": RATE_RANGE_HZ[0],
        "HIGHEST_RATE": RATE_RANGE_HZ[1],
        "LOWEST_FAR_END_RATE": resampler.RATE_RANGE_HZ[0],
        "HIGHEST_FAR_END_RATE": resampler.RATE_RANGE_HZ[1],
        "QUEUE_S": sender.LIMIT_S,
        "QUEUED": kinds.QUEUED,
        "CAPTURED": kinds.CAPTURED,
        "TOO_MUCH": sender.TOO_MUCH,
        "OTHER_KIND": sender.OTHER_KIND,
        "NO_INBOX": sender.NO_INBOX,
        "OUT_OF_RANGE": settings.OUT_OF_RANGE,
        "NOT_FOR_PAPER": settings.NOT_FOR_PAPER,
        "READINGS": len(readings.FIELDS),
        **{f"READING_{name.upper()}": readings.FIELDS.index(name) for name in readings.STATS},
    }
    description = {
        "layouts": layouts_text(contents.request),
        "farEndRates": resampler.RATE_RANGE_HZ,
        "queueSeconds": sender.LIMIT_S,
        "settings": ranges,
        "warnings": warnings.CODES,
    }
    texts = {
        "VERSION": contents.version,
        "LAYOUTS_TEXT": layouts_text(contents.request),
        "RATES_TEXT": "{} to {} Hz for a stream, and {} to {} Hz for a queued or fed far end".format(
            *RATE_RANGE_HZ, *resampler.RATE_RANGE_HZ
        ),
        "CHANNELS_TEXT": f"1 to {MAX_CHANNELS} loudspeakers, and 1 to {MAX_CHANNELS} microphones",
        "QUEUE_TEXT": f"{sender.LIMIT_S} s",
        "SETTINGS_TEXT": ", ".join(f"{key} ({low} to {high})" for key, (low, high) in ranges.items()),
        "DESCRIPTION": json.dumps(description),
    }
    lines = ["enum {", *(f"    {name} = {int(value)}," for name, value in numbers.items()), "};"]
    lines += [f"#define {name} {json.dumps(text)}" for name, text in texts.items()]
    return "\n".join([*lines, f"#define SETTING_KEYS {', '.join(map(json.dumps, settings.KEYS))}", ""])


def _initialiser(values: NDArray[Any] | list[Any]) -> str:
    nested = json.dumps(values if isinstance(values, list) else values.tolist())
    return nested.replace("[", "{").replace("]", "}").replace(str(-(2**63)), "INT64_MIN")  # as -0.0 is stored


def layouts_header(contents: Contents) -> str:
    """The arrays `layouts` and `tables` of c/layout.c."""
    lines, rows = [], []
    for number, (form, layout) in enumerate(contents.layouts.items()):
        lines += [
            f"static const int64_t slots_{number}[] = {_initialiser(layout.slots)};",
            f"static const uint8_t bases_{number}[] = {_initialiser(layout.bases)};",
            f"static const layout_copy copies_{number}[] = {_initialiser(layout.copies)};",
            f"static const uint32_t tables_{number}[] = {_initialiser(layout.tables)};",
        ]
        rows.append(
            f"    {{{', '.join(map(json.dumps, form))}, {layout.size}, {layout.used_size}, "
            f"slots_{number}, bases_{number}, {len(layout.slots)}, copies_{number}, {len(layout.copies)}, "
            f"tables_{number}, {len(layout.tables)}}},"
        )
    tables = [f"    {{call_{c_name(each.fill)}, {each.place}, {each.size}}}," for each in contents.shared.tables]
    lines += ["static const layout layouts[] = {", *rows, "};"]
    return "\n".join([*lines, "static const computed_table tables[] = {", *tables, "};", ""])
