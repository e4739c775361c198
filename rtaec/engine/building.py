"""Building the engine's state from a configuration."""

import dataclasses
import numbers

import numpy as np

from rtaec.bank.convert import converted, usual_onset
from rtaec.bank.file import Bank
from rtaec.config import (
    LATE_MARGIN_MS,
    MAX_CHANNELS,
    RATE_RANGE_HZ,
    Config,
    block_frames,
    output_channels,
    partition_count,
)
from rtaec.dsp.beam.beamformer import Beamformer
from rtaec.dsp.default import DefaultCanceller
from rtaec.dsp.delay.line import DelayLine
from rtaec.dsp.delay.read_position import ROOM_S
from rtaec.dsp.delay.states import Tracker
from rtaec.dsp.denoise.network import DenoiserWeights
from rtaec.dsp.kalman.filter import Kalman
from rtaec.dsp.kalman.pair import FilterPair
from rtaec.dsp.maths.history import History
from rtaec.dsp.mic_delay import MicDelay
from rtaec.dsp.paper import PaperCanceller
from rtaec.dsp.path_change.channel import Channel
from rtaec.dsp.settings import KEYS, Settings
from rtaec.dsp.step import Engine
from rtaec.dsp.stream import Stream
from rtaec.dsp.subspace.bank_prior import BankPrior
from rtaec.dsp.subspace.neighbours import NeighbourSearch
from rtaec.dsp.subspace.projection import EAGER_ROWS, Projection
from rtaec.dsp.suppress.far_frames import FarFrames
from rtaec.dsp.suppress.framing import choose_hop
from rtaec.dsp.suppress.network import Weights
from rtaec.dsp.suppress.suppressor import Suppressor
from rtaec.engine.weights import shipped_denoiser, shipped_weights
from rtaec.errors import InputError

MAX_STATE_BYTES = 2**31  # eight microphones and eight loudspeakers at 48 kHz with a 1 s tail fit
FLOATS_PER_TAP = 40  # of all the filters' state and scratch, per loudspeaker
COPIES_OF_P = 5  # which has that many values again for each loudspeaker
PAST_S = 1.5  # kept beyond the largest delay, for the replay and the remembered filter's trial
DRIFT_ROOM_S = 0.25  # a fixed delay may drift by this much


def assemble_default(
    config: Config, rate: int, loudspeakers: int, microphones: int, bank: Bank | None,
    *, learning: bool, weights: Weights | None, denoiser: DenoiserWeights | None = None,
) -> DefaultCanceller:  # fmt: skip
    """Without both networks it has no suppressors, and only serves to train them. A beam needs `weights` alone."""
    block, partitions = block_frames(config, rate), partition_count(config, rate)
    # Delays are stated between the signals as given, so the microphone's own delay adds to them.
    own = config.mic_delay_ms
    longest_ms = config.max_delay_ms if config.delay_ms is None else config.delay_ms + 1000 * DRIFT_ROOM_S
    longest = round((longest_ms + own) * rate / 1000)
    fixed = None if config.delay_ms is None else round((config.delay_ms + own) * rate / 1000)
    outputs = output_channels(config, microphones)
    joined = outputs < microphones or not config.linear  # the output is made of frames
    past, hop = longest + round(PAST_S * rate) + 2 * block, choose_hop(block, rate, joined)
    far = DelayLine(loudspeakers, block, partitions, past, room=round(ROOM_S * rate))
    mics = History(microphones, past, block)
    mic_delay = MicDelay(microphones, block, rate, round(own * rate / 1000), hop if joined else 0)
    tracker = Tracker(far, mics, mic_delay, rate, longest, fixed, config.correct_drift)
    if bank is not None:
        bank = converted(bank, rate, block, partitions, tracker.lead)
    channels = []
    for m in range(microphones):
        filters, priors = FilterPair(loudspeakers, block, partitions, rate), []
        if bank is not None:
            priors.append(
                BankPrior(filters, bank.spectra, bank.links, usual_onset(bank), rate, config.search == "exhaustive")
            )
        channels.append(Channel(m, filters, priors, learning, rate))
    frames = FarFrames(loudspeakers, block, hop, rate, longest, tracker.tail)
    suppressors = []
    if weights and denoiser:
        suppressors = [Suppressor(frames, block, rate, weights, denoiser, not config.linear, m) for m in range(outputs)]
    beamformer = [Beamformer(microphones, frames, block, rate, weights)] if weights and outputs < microphones else []
    return DefaultCanceller(tracker, channels, frames, beamformer, suppressors)


def _paper(config: Config, rate: int, loudspeakers: int, microphones: int, bank: Bank | None) -> PaperCanceller:
    block, partitions = block_frames(config, rate), partition_count(config, rate)
    delay = 0 if config.delay_ms is None else round((config.delay_ms + config.mic_delay_ms) * rate / 1000)
    far = DelayLine(loudspeakers, block, partitions, delay, delay)
    if bank is not None:
        bank = converted(bank, rate, block, partitions)
    filters, projections = [], []
    for _ in range(microphones):
        kalman = Kalman(loudspeakers, block, partitions, constrained=partitions, rest=0)
        kalman.forgetting = 1 - config.transition**2
        kalman.weight_smoothing, kalman.noise_smoothing = config.weight_smoothing, config.noise_smoothing
        start = config.uncertainty if bank is None else config.uncertainty_with_bank
        kalman.uncertainty[:] = start * np.eye(loudspeakers)[:, :, None]
        kalman.weight_power[:] = config.weight_power
        filters.append(kalman)
        if bank is not None:
            matrix, responses = (array.reshape(len(array), -1) for array in (bank.spectra, bank.rirs))
            search = NeighbourSearch(matrix, bank.links, config.neighbours, EAGER_ROWS, config.search == "exhaustive")
            scale = config.prior_scale if config.projection == "soft" else 0.0
            projections.append(Projection(kalman, search, responses, config.distance == "kalman", scale))
    mic_delay = MicDelay(microphones, block, rate, round(config.mic_delay_ms * rate / 1000), 0)
    return PaperCanceller(far, filters, projections, mic_delay, rate)


def check_stream(config: Config, rate: int, loudspeakers: int, microphones: int) -> None:
    """Refuse what is beyond the limits, before any memory is taken."""
    for name, value, (low, high) in (
        ("the sample rate in Hz", rate, RATE_RANGE_HZ),
        ("the number of loudspeakers (far-end channels)", loudspeakers, (1, MAX_CHANNELS)),
        ("the number of microphones", microphones, (1, MAX_CHANNELS)),
    ):
        if not isinstance(value, numbers.Real) or not low <= float(value) <= high or value % 1:
            raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r:.40}")
    taps = block_frames(config, int(rate)) * partition_count(config, int(rate))
    needed = 4 * microphones * taps * loudspeakers * (FLOATS_PER_TAP + COPIES_OF_P * loudspeakers)
    if needed > MAX_STATE_BYTES:
        raise InputError(
            f"these filters would need {needed / 2**30:.1f} GiB, above the limit of {MAX_STATE_BYTES // 2**30} GiB; "
            "lower tail_ms, the sample rate or the number of channels"
        )
    check_keys_together(config)


def check_keys_together(config: Config) -> None:
    if config.agc_dbfs is not None and config.method == "published":
        raise InputError("agc_dbfs needs to know when someone talks, which the paper preset cannot tell; use another")
    if config.beamform and config.method == "published":
        raise InputError("beamform needs to know what is voice, which the paper preset cannot tell; use another")
    if config.delay_ms is not None and config.delay_ms + config.mic_delay_ms < 0:
        raise InputError(
            f"a stream cannot use a far end that comes {-config.delay_ms:g} ms after its echo; "
            f"set mic_delay_ms to {LATE_MARGIN_MS - config.delay_ms:g}"
        )


def check_bank(bank: Bank, loudspeakers: int) -> Bank:
    if bank.rirs.shape[1] != loudspeakers:
        raise InputError(
            f"{bank.path} holds responses of {bank.rirs.shape[1]} loudspeaker(s), but the far end has "
            f"{loudspeakers} channel(s); give one channel per loudspeaker, or use another bank"
        )
    return bank


def assemble(
    config: Config, rate: int, loudspeakers: int, microphones: int, bank: Bank | None, learning: bool
) -> Stream:
    if bank is not None:
        check_bank(bank, loudspeakers)
    canceller = (
        _paper(config, rate, loudspeakers, microphones, bank)
        if config.method == "published"
        else assemble_default(
            config,
            rate,
            loudspeakers,
            microphones,
            bank,
            learning=learning,
            weights=shipped_weights(),
            denoiser=shipped_denoiser(),
        )
    )
    block, ranges = block_frames(config, rate), {f.name: f.metadata for f in dataclasses.fields(config)}
    settings = Settings([getattr(config, key) for key in KEYS], [ranges[key]["range"] for key in KEYS], block / rate)
    return Stream(Engine(canceller, microphones, loudspeakers, block, rate), settings, rate)
