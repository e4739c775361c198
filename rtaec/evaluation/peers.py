"""SpeexDSP and WebRTC AEC3, for comparison. Each cleans int16 pieces of `piece` frames for one microphone."""

import ctypes
import ctypes.util
import weakref
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rtaec.errors import InputError, require
from rtaec.support.samples import fit_frames, from_frames

_SET_SAMPLING_RATE = _SET_ECHO_STATE = 24  # requests to the canceller and to the preprocessor
AEC3_RATES_HZ = (16000, 32000, 48000)
AEC3_FRAME_S = 0.01


class Peer(Protocol):
    piece: int

    def process(self, mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]: ...


class Speex:
    """With its residual echo suppressor."""

    def __init__(self, rate: int, loudspeakers: int, piece: int, tail_ms: float) -> None:
        if not (name := ctypes.util.find_library("speexdsp")):
            raise InputError("SpeexDSP is not installed; on Debian or Ubuntu: sudo apt install libspeexdsp1")
        library = self._library = ctypes.CDLL(name)
        library.speex_echo_state_init_mc.restype = library.speex_preprocess_state_init.restype = ctypes.c_void_p
        library.speex_echo_cancellation.argtypes = [ctypes.c_void_p] * 4
        library.speex_preprocess_run.argtypes = [ctypes.c_void_p] * 2
        self._echo = ctypes.c_void_p(
            library.speex_echo_state_init_mc(piece, round(tail_ms * rate / 1000), 1, loudspeakers)
        )
        self._suppressor = ctypes.c_void_p(library.speex_preprocess_state_init(piece, rate))
        library.speex_echo_ctl(self._echo, _SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(rate)))
        library.speex_preprocess_ctl(self._suppressor, _SET_ECHO_STATE, self._echo)
        weakref.finalize(self, library.speex_echo_state_destroy, self._echo)
        weakref.finalize(self, library.speex_preprocess_state_destroy, self._suppressor)
        self.piece = piece

    def process(self, mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]:
        out = np.empty(self.piece, np.int16)
        address = out.ctypes.data
        self._library.speex_echo_cancellation(self._echo, mic.ctypes.data, far_end.ctypes.data, address)
        self._library.speex_preprocess_run(self._suppressor, address)
        return out


class Aec3:
    """Its binding wants as many microphones as loudspeakers, so it is compared with one loudspeaker only."""

    def __init__(self, rate: int, loudspeakers: int, piece: int, _tail_ms: float) -> None:
        if rate not in AEC3_RATES_HZ or loudspeakers != 1:
            raise InputError("it is compared with one loudspeaker, at 16, 32 or 48 kHz")
        self._canceller = require("pywebrtc_audio", "peers", "AEC3").EchoCanceller(rate)
        frame = round(AEC3_FRAME_S * rate)
        self.piece = frame * max(1, round(piece / frame))

    def process(self, mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(self._canceller.process(mic.reshape(-1), far_end.reshape(-1)))


PEERS: dict[str, type[Speex] | type[Aec3]] = {"speex": Speex, "aec3": Aec3}


def int16_pieces(signal: NDArray[Any], piece: int) -> NDArray[Any]:
    """(pieces, frames, channels), padded to whole pieces."""
    frames = fit_frames(signal.reshape(len(signal), -1), piece * -(-len(signal) // piece))
    return np.ascontiguousarray(from_frames(frames, np.int16).reshape(-1, piece, frames.shape[1]))


def run_peer(peer: Peer, mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]:
    pieces = zip(int16_pieces(mic, peer.piece), int16_pieces(far_end, peer.piece), strict=True)
    return np.concatenate([peer.process(*pair) for pair in pieces])[: len(mic)] / 2**15
