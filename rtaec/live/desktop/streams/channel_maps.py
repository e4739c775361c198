"""The order of channels in which to open a PulseAudio device.

The server mixes by position, so a stream whose positions the device lacks gets zeros, or channels that are made up.
miniaudio can ask only for one of PulseAudio's standard orders, and does not tell a device's own. libpulse does.
"""

import ctypes
import functools
import time
from collections.abc import Callable
from ctypes import c_char_p, c_int, c_uint8, c_uint32, c_void_p

from rtaec.live.desktop.pipewire.graph import TOOL_S

ALSA, AUX, WAVEEX = 1, 2, 3  # of pa_channel_map_def_t
ORDERS = (ALSA, AUX, WAVEEX)  # a card's usual one first; AUX is that of the Pro Audio profile
_READY, _NO_AUTOSPAWN = 4, 1  # states from _READY on are final
_POLL_S = 0.001


class _Map(ctypes.Structure):
    _fields_ = (("channels", c_uint8), ("positions", c_int * 32))


class _Spec(ctypes.Structure):
    _fields_ = (("format", c_int), ("rate", c_uint32), ("channels", c_uint8))


class _Source(ctypes.Structure):
    """The start of a pa_source_info."""

    _fields_ = (("name", c_char_p), ("index", c_uint32), ("description", c_char_p), ("spec", _Spec), ("map", _Map))


_OnSource = ctypes.CFUNCTYPE(None, c_void_p, ctypes.POINTER(_Source), c_int, c_void_p)


class _Pointer(c_void_p):
    """ctypes hands a subclass back as it is, and not as an int, which would be cut to 32 bits as an argument."""


@functools.cache
def _libpulse() -> ctypes.CDLL:
    pulse = ctypes.CDLL("libpulse.so.0")
    for name in ("mainloop_new", "mainloop_get_api", "context_new", "context_get_source_info_by_name"):
        getattr(pulse, f"pa_{name}").restype = _Pointer
    return pulse


def _run_until(loop: _Pointer, is_done: Callable[[], object]) -> None:
    deadline = time.monotonic() + TOOL_S
    while not is_done() and time.monotonic() < deadline:
        if _libpulse().pa_mainloop_iterate(loop, 0, None) <= 0:
            time.sleep(_POLL_S)


def _positions(source: bytes) -> list[int]:
    """Empty if the source or the server has gone, which opening it then reports."""
    pulse, answers = _libpulse(), list[list[int]]()

    @_OnSource
    def take(_context: int, info: "ctypes._Pointer[_Source]", _is_last: int, _data: int) -> None:
        answers.append(info[0].map.positions[: info[0].map.channels] if info else [])

    loop = pulse.pa_mainloop_new()
    context = pulse.pa_context_new(pulse.pa_mainloop_get_api(loop), b"rtaec")
    try:
        if pulse.pa_context_connect(context, None, _NO_AUTOSPAWN, None) == 0:
            _run_until(loop, lambda: pulse.pa_context_get_state(context) >= _READY)
        if operation := pulse.pa_context_get_source_info_by_name(context, source, take, None):
            _run_until(loop, lambda: answers)
            pulse.pa_operation_unref(operation)
    finally:
        pulse.pa_context_disconnect(context)
        pulse.pa_context_unref(context)
        pulse.pa_mainloop_free(loop)
    return answers[0] if answers else []


def nearest_order(source: str) -> int:
    """The one of ORDERS that puts most channels of this source in their own place. An output has its monitor's."""
    own = _positions(source.encode())

    def places_kept(order: int) -> int:
        standard = _Map()
        _libpulse().pa_channel_map_init_extend(ctypes.byref(standard), len(own), order)
        return sum(ours == theirs for ours, theirs in zip(own, standard.positions, strict=False))

    return max(ORDERS, key=places_kept) if own else ALSA
