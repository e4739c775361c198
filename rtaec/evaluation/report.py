"""One self-contained HTML page about a run."""

import base64
import html
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
import soxr

from rtaec.engine.stats import summary_rows
from rtaec.evaluation import plots
from rtaec.evaluation.trace import EXCERPT_S, Signal, Trace
from rtaec.offline.process import Job, Result
from rtaec.support.safe_writing import write_text
from rtaec.support.signals import interruptible

PLAYER_RATE_HZ = 24000  # a rate that MP3 has, and enough for speech

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1b1b1b; }
img { width: 100%; } audio { width: 100%; } h2 { margin-top: 2rem; }
th { text-align: left; font-weight: 500; padding-right: 2rem; vertical-align: top; } td { overflow-wrap: anywhere; }
.players { display: flex; flex-wrap: wrap; gap: 1rem; } .players figure { flex: 1 1 18rem; margin: 0; }
.warning { background: #fff4d6; border-left: 4px solid #c98a00; padding: .5rem 1rem; }
"""


def _data_url(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _player(title: str, signal: Signal) -> str:
    audio, data = (
        soxr.resample(signal.excerpt.astype(np.float32), signal.rate, PLAYER_RATE_HZ).clip(-1, 1),
        io.BytesIO(),
    )
    form, kind = ("MP3", "audio/mpeg") if "MP3" in soundfile.available_formats() else ("FLAC", "audio/flac")
    interruptible(lambda: soundfile.write(data, audio, PLAYER_RATE_HZ, format=form))
    source = _data_url(kind, data.getvalue())
    return f'<figure><figcaption>{title}</figcaption><audio controls src="{source}"></audio></figure>'


def _image(description: str, figure: plots.Figure, form: str = "png") -> str:
    return f'<img alt="{description}" src="{_data_url(f"image/{form}", plots.image_bytes(figure, form))}">'


def _warning(text: str, names: Sequence[str]) -> str:
    """The advice follows the first semicolon that is not in one of the files' `names`."""
    awkward = (re.escape(name) for name in sorted(names, key=len, reverse=True) if "; " in name)
    at = next((found.start() for found in re.finditer("|".join([*awkward, "; "]), text) if found[0] == "; "), len(text))
    problem = text[:at] if text.startswith(tuple(names)) else text[0].upper() + text[1:at]
    advice = f"<br>What to do: {html.escape(text[at + 2 :])}." if at < len(text) else ""
    return f'<p class="warning"><b>{html.escape(problem)}.</b>{advice}</p>'


def write_report(path: Path, job: Job, result: Result, trace: Trace) -> None:
    stats, canceller, (before, after) = result.stats, result.canceller, trace.signals
    files = {
        "microphone": job.inputs.mic,
        "far end": ", ".join(map(str, job.inputs.far_end)) or job.inputs.mic,
    }
    rows = files | {"output": job.output, "bank": job.bank or job.learn or "none"} | summary_rows(stats)
    table = "".join(f"<tr><th>{name}</th><td>{html.escape(str(value))}</td></tr>" for name, value in rows.items())
    names = [str(name) for name in (job.inputs.mic, *job.inputs.far_end, job.bank, job.learn) if name is not None]
    excerpt = f"<p>The first {EXCERPT_S:.0f} seconds.</p>" if stats.seconds > EXCERPT_S else ""
    write_text(
        path,
        f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>rtaec: {html.escape(job.inputs.mic.name)}</title><style>{_STYLE}</style></head><body>
<h1>Echo cancellation report</h1>
{"".join(_warning(text, names) for text in stats.warnings) or "<p>No warnings.</p>"}
<table>{table}</table>
<h2>Listen</h2>{excerpt}<div class="players">{_player("Before", before)}{_player("After", after)}</div>
<h2>Spectrograms</h2>{_image("Spectrograms before and after", plots.spectrograms(trace), "jpeg")}
<h2>Over time</h2>
<p>ERLE is the microphone's power over the output's, in the last seconds in which the far end played and
nobody at the microphone talked.</p>{_image("ERLE, delay and drift over time", plots.curves(trace))}
<h2>Echo path</h2>
{_image("The estimated impulse response", plots.impulse_response(canceller.impulse_response[0], canceller.sample_rate))}
</body></html>
""",
    )
