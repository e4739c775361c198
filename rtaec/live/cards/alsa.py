"""What PortAudio does not tell of ALSA, or let us choose: the card behind a plug, and the period."""

import contextlib
import ctypes
import ctypes.util
from collections.abc import Iterator, Sequence
from typing import NamedTuple

PORTAUDIO_PERIODS = 4  # its own default
MOST_CHANNELS = 128  # that PortAudio lists
_NONBLOCK, _NO_AUTO_RESAMPLE, _NO_AUTO_CHANNELS = 0x1, 0x10000, 0x20000  # modes of snd_pcm_open


class Native(NamedTuple):
    rates: list[int]
    channel_counts: list[int]
    card: int | bytes  # its number, or the name of a plugin that is no card


def native_formats(name: str, captures: bool, rates: Sequence[int]) -> Native | None:
    """Which of `rates`, and which channel counts, a device takes without converting; None if it does not say.

    A plug takes anything. But it averages the channels that it is not asked for, and it converts the rate in
    whole periods, which can be thousands of ppm off.
    """
    alsa, pcm = ctypes.CDLL("libasound.so.2"), ctypes.c_void_p()
    mode = _NONBLOCK | _NO_AUTO_RESAMPLE | _NO_AUTO_CHANNELS
    if alsa.snd_pcm_open(ctypes.byref(pcm), name.encode(), int(captures), mode) < 0:
        return None
    try:
        choices = ctypes.create_string_buffer(alsa.snd_pcm_hw_params_sizeof())
        info = ctypes.create_string_buffer(alsa.snd_pcm_info_sizeof())
        if alsa.snd_pcm_hw_params_any(pcm, choices) < 0 or alsa.snd_pcm_info(pcm, info) < 0:
            return None
        alsa.snd_pcm_info_get_id.restype, card = ctypes.c_char_p, alsa.snd_pcm_info_get_card(info)
        return Native(
            [rate for rate in rates if alsa.snd_pcm_hw_params_test_rate(pcm, choices, rate, 0) == 0],
            [n for n in range(1, MOST_CHANNELS + 1) if alsa.snd_pcm_hw_params_test_channels(pcm, choices, n) == 0],
            card if card >= 0 else alsa.snd_pcm_info_get_id(info),
        )
    finally:
        alsa.snd_pcm_close(pcm)


@contextlib.contextmanager
def periods_per_buffer(count: int) -> Iterator[None]:
    """For streams opened meanwhile. PortAudio would lengthen the period, and so the microphone's wait, instead."""
    portaudio = ctypes.CDLL(ctypes.util.find_library("portaudio"))
    choose = getattr(portaudio, "PaAlsa_SetNumPeriods", lambda _count: None)
    choose(count)
    try:
        yield
    finally:
        choose(PORTAUDIO_PERIODS)
