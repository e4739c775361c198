"""The `paper` preset's block: Algorithm 1 of the paper, and nothing else."""

from rtaec.dsp.compiler import inlined, kernel
from rtaec.dsp.far_end import FarEnd, advance
from rtaec.dsp.fft import forward, inverse
from rtaec.dsp.history import push
from rtaec.dsp.kalman import Kalman, adapt, predict
from rtaec.dsp.projection import Projection, denoise
from rtaec.dsp.state import Array3, Matrix, State, Vector, zeros
from rtaec.dsp.stopwatch import BANK, FAR_END, KALMAN, Stopwatch, lap
from rtaec.dsp.vectors import clear


class Published(State):
    far: FarEnd
    filters: list[Kalman]  # one per microphone
    projections: list[Projection]  # likewise, or none without a bank
    spectrum: Array3

    def __init__(self, far: FarEnd, filters: list[Kalman], projections: list[Projection]) -> None:
        self.far, self.filters, self.projections = far, filters, projections
        self.spectrum = zeros(1, 2, far.spectra.shape[3])


@kernel
def prior_error(kalman: Kalman, far: FarEnd, mic: Vector, error: Vector, spectrum: Array3) -> None:
    """e = y - C w, in time and as a spectrum."""
    time, block = kalman.fft.time[:1], len(mic)
    predict(kalman.weights, far, spectrum[0])
    inverse(kalman.fft, spectrum, time)
    clear(time[0, :block])
    frame = time[0, block:]
    for i in range(block):
        error[i] = frame[i] = mic[i] - frame[i]
    forward(kalman.fft, time, spectrum)


@inlined
def published_block(state: Published, mic: Matrix, far_end: Matrix, out: Matrix, stopwatch: Stopwatch) -> None:
    far = state.far
    push(far.history, far_end)
    advance(far, far.history.now)
    lap(stopwatch, FAR_END)
    for m in range(len(mic)):
        kalman = state.filters[m]
        prior_error(kalman, far, mic[m], out[m], state.spectrum)
        adapt(kalman, far, state.spectrum[0], 1.0)
        lap(stopwatch, KALMAN)
        if len(state.projections):
            denoise(state.projections[m], kalman)
            lap(stopwatch, BANK)
