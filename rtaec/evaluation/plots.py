"""Figures of a run and of a bank. Matplotlib is slow to import, so import this module late."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rtaec.bank.file import Bank
from rtaec.evaluation.trace import Trace

WIDTH_IN, DPI = 10.0, 100
RANGE_DB = 80.0  # of a spectrogram's colours
HIGHEST_HZ = 8000.0  # shown in a spectrogram
SHOWN_ENTRIES = 200  # of a bank


def _figure(rows: int, row_height_in: float, share_x: bool = True) -> tuple[Figure, Any]:
    figure = Figure(figsize=(WIDTH_IN, rows * row_height_in + 0.4), dpi=DPI, layout="constrained")
    return figure, figure.subplots(rows, 1, sharex=share_x, squeeze=False)[:, 0]


def image_bytes(figure: Figure, form: str = "png") -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format=form)
    return data.getvalue()


def spectrograms(trace: Trace) -> Figure:
    figure, axes = _figure(2, 2.0)
    levels = [10 * np.log10(np.array(signal.spectra.rows or [np.zeros(1)]).T + 1e-20) for signal in trace.signals]
    top = max(-60.0, levels[0].max())
    for axis, signal, level, title in zip(axes, trace.signals, levels, ("Before", "After"), strict=True):
        extent = (0, signal.frames / signal.rate, 0, signal.rate / 2000)
        image = axis.imshow(
            level, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=top - RANGE_DB, vmax=top
        )
        axis.set(ylabel="kHz", ylim=(0, min(signal.rate / 2, HIGHEST_HZ) / 1000))
        axis.set_title(title, loc="left")
    axes[-1].set_xlabel("seconds")
    figure.colorbar(image, ax=axes, label="dBFS per bin", pad=0.01)
    return figure


def curves(trace: Trace) -> Figure:
    figure, (erle, delay, drift) = _figure(3, 1.5)
    seconds, final, linear, delay_ms, drift_ppm = np.array(trace.curves.rows).T
    erle.plot(seconds, final, label="output")
    erle.plot(seconds, linear, label="linear filter alone")
    erle.legend(loc="best", ncols=2)
    for axis, values, least_span in ((delay, delay_ms, 2.0), (drift, drift_ppm, 20.0)):
        axis.plot(seconds, values)
        if np.isnan(values).all():
            axis.text(0.5, 0.5, "no echo found", transform=axis.transAxes, ha="center")
        else:
            margin = max(least_span / 2, (np.nanmax(values) - np.nanmin(values)) / 10)
            axis.set_ylim(np.nanmin(values) - margin, np.nanmax(values) + margin)
    for axis, label in ((erle, "ERLE, dB"), (delay, "delay, ms"), (drift, "drift, ppm")):
        axis.set(ylabel=label, xlim=(0, seconds[-1] + 1e-3))
        axis.grid(alpha=0.3)
    drift.set_xlabel("seconds")
    return figure


def _draw_response(axis: Any, response: NDArray[Any], rate: int) -> None:
    for number, taps in enumerate(response, 1):
        axis.plot(1000 * np.arange(len(taps)) / rate, taps, linewidth=0.6, alpha=0.8, label=f"loudspeaker {number}")
    axis.set(ylabel="amplitude", xlim=(0, 1000 * response.shape[1] / rate))
    axis.legend(loc="upper right")


def impulse_response(response: NDArray[Any], rate: int) -> Figure:
    figure, (axis,) = _figure(1, 2.2)
    _draw_response(axis, response, rate)
    axis.set_xlabel("ms from the filter's first tap")
    return figure


def bank_overview(bank: Bank) -> Figure:
    figure, (first, decay, entries) = _figure(3, 2.0)
    sample = np.square(bank.rirs[:: -(-len(bank.rirs) // SHOWN_ENTRIES)]).sum(1)
    length_ms = 1000 * sample.shape[1] / bank.rate
    _draw_response(first, bank.rirs[0], bank.rate)
    remaining = sample.mean(0)[::-1].cumsum()[::-1] + 1e-30
    decay.plot(np.linspace(0, length_ms, len(remaining)), 10 * np.log10(remaining / remaining[0]))
    decay.set(ylabel="dB", ylim=(-60, 3))
    decay.grid(alpha=0.3)
    level = 10 * np.log10(sample / (sample.max() + 1e-30) + 1e-12)
    entries.imshow(level, aspect="auto", extent=(0, length_ms, len(bank.rirs), 0), cmap="magma", vmin=-50, vmax=-5)
    entries.set(xlabel="ms", ylabel="entry")
    for axis, title in (
        (first, "First entry"),
        (decay, "Energy still to come, mean of the entries"),
        (entries, "Level of each entry"),
    ):
        axis.set_title(title, loc="left")
    return figure
