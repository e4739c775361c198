"""Taking measurements for a bank on a real device."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.bank.measure import BadTake, excitation, responses
from rtaec.config import Config
from rtaec.live.cards.devices import DeviceName, choose_devices, load_portaudio
from rtaec.live.cards.portaudio import PortAudio
from rtaec.live.session import Session
from rtaec.support.samples import Resampler

POLL_S = 0.05


def measure_position(
    mic: DeviceName,
    speaker: DeviceName,
    mic_channels: Sequence[int] | None,
    loudspeakers: int | None,
    level_db: float,
    tail_ms: float,
) -> tuple[NDArray[Any], int]:
    """One take: (microphones, loudspeakers, taps), and the microphone's rate."""
    if loudspeakers is None:
        device = choose_devices(load_portaudio(mic, speaker), mic, speaker, plays=True)[1]
        loudspeakers = min(2, device.outputs if device else 1)
    backend = PortAudio(mic, speaker, loudspeakers, mic_channels, None)
    session, taps = Session(backend, None, Config(linear=True), None), round(tail_ms * backend.rate / 1000)
    sweeps, heard, queued = excitation(backend.rate, loudspeakers, level_db, taps), [], 0
    playback = session.playback
    signal = Resampler(backend.rate, playback.rate, loudspeakers).convert(sweeps, last=True)
    try:
        while session.frames < len(sweeps):
            piece = signal[queued : queued + playback.space(playback.rate)]
            playback.play(np.ascontiguousarray(piece, np.float32), playback.rate)
            if not queued:
                session.start()
            queued += len(piece)
            time.sleep(POLL_S)
            heard.append(session.take().mic)
            session.check()
    finally:
        session.stop()
    if session.stats.lost_frames:
        raise BadTake("audio was lost during the sweep; close other programs")
    recorded = np.concatenate([*heard, session.take().mic])
    return np.stack(
        [responses(channel, backend.rate, loudspeakers, level_db, taps) for channel in recorded.T]
    ), backend.rate
