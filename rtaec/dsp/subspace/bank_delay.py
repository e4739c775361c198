"""The fractional delay between a bank's entries and the filter, and moving responses across it."""

from rtaec.dsp.maths.correlation import add_correlation, delay_spectrum, peak_lag
from rtaec.dsp.maths.fft import Fft, fast_size, forward, inverse
from rtaec.dsp.maths.taps import from_taps, to_taps
from rtaec.dsp.maths.vectors import clear, copy, mean
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array3, Array4, State, zeros

REACH_S = 0.016  # around the expected delay: the strongest reflection of one start may be the onset of another


class BankDelay(State):
    reach: int  # samples
    evidence: Array3  # (loudspeakers, 2, bins): whole-response spectra of what the data say
    spectra: Array3  # scratch
    cross: Array3
    partition_fft: Fft
    fft: Fft

    def __init__(self, partitions: int, loudspeakers: int, block: int, rate: int) -> None:
        self.reach = min(round(REACH_S * rate), partitions * block // 4)
        size = fast_size(partitions * block + 2 * self.reach)
        self.evidence, self.spectra = (zeros(loudspeakers, 2, size // 2 + 1) for _ in "ab")
        self.cross = zeros(1, 2, size // 2 + 1)
        self.partition_fft, self.fft = Fft(2 * block, partitions * loudspeakers), Fft(size, loudspeakers)


@kernel
def _join(state: BankDelay, weights: Array4, spectra: Array3) -> None:
    to_taps(state.partition_fft, weights, state.fft.time)
    forward(state.fft, state.fft.time, spectra)


@kernel
def set_evidence(state: BankDelay, weights: Array4) -> None:
    _join(state, weights, state.evidence)


@kernel
def best_delay(state: BankDelay, template: Array4, expected: int) -> tuple[float, float]:
    """The delay at which `template` matches the evidence best, and their product there (up to a scale)."""
    _join(state, template, state.spectra)
    clear(state.cross)
    for b in range(len(state.spectra)):
        add_correlation(state.evidence[b], state.spectra[b], state.cross[0])
    time, centre = state.fft.time[:1], min(state.reach, max(-state.reach, expected))
    inverse(state.fft, state.cross, time)
    lag = peak_lag(time[0], state.cross[0], centre - state.reach, centre + state.reach)
    delay_spectrum(state.cross[0], -lag)
    return lag, mean(state.cross[0, 0])


@kernel
def shift(state: BankDelay, weights: Array4, samples: float, out: Array4) -> None:
    """out = weights, delayed. Taps that leave the filter are dropped."""
    if samples == 0:
        copy(weights, out)
        return
    _join(state, weights, state.spectra)
    for b in range(len(state.spectra)):
        delay_spectrum(state.spectra[b], samples)
    inverse(state.fft, state.spectra, state.fft.time)
    from_taps(state.partition_fft, state.fft.time, out)
