"""The `paper` preset's block: Algorithm 1 of the paper, and nothing else."""

import math

from rtaec.dsp.delay.line import DelayLine, advance
from rtaec.dsp.kalman.filter import Kalman, adapt, checksum, predict
from rtaec.dsp.maths.fft import forward, inverse
from rtaec.dsp.maths.history import push
from rtaec.dsp.maths.taps import impulse_response
from rtaec.dsp.maths.vectors import clear, copy, dot, mean, scale
from rtaec.dsp.mic_delay import MicDelay
from rtaec.dsp.recovery import Recovery, recovers
from rtaec.dsp.stopwatch import BANK, FAR_END, KALMAN, Stopwatch, lap
from rtaec.dsp.subspace.projection import Projection, denoise
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array3, Matrix, State, Vector, zeros


class PaperCanceller(State):
    far: DelayLine
    mic_delay: MicDelay
    filters: list[Kalman]  # one per microphone
    projections: list[Projection]  # likewise, or none without a bank
    recoveries: list[Recovery]
    spectrum: Array3
    rate: int

    def __init__(
        self, far: DelayLine, filters: list[Kalman], projections: list[Projection], mic_delay: MicDelay, rate: int
    ) -> None:
        self.mic_delay, self.rate = mic_delay, rate
        self.far, self.filters, self.projections = far, filters, projections
        bank = [array for p in projections for array in (p.search.matrix, p.search.links, p.subspace.responses)]
        self.recoveries = [Recovery([kalman, *projections[m : m + 1]], bank) for m, kalman in enumerate(filters)]
        self.spectrum = zeros(1, 2, far.spectra.shape[3])

    def responses(self) -> list[Matrix]:
        return [impulse_response(kalman.weights) for kalman in self.filters]


@kernel
def prior_error(kalman: Kalman, far: DelayLine, mic: Vector, error: Vector, spectrum: Array3) -> None:
    """e = y - C w, in time and as a spectrum."""
    time, block = kalman.fft.time[:1], len(mic)
    predict(kalman.weights, far, spectrum[0])
    inverse(kalman.fft, spectrum, time)
    clear(time[0, :block])
    frame = time[0, block:]
    for i in range(block):
        error[i] = frame[i] = mic[i] - frame[i]
    forward(kalman.fft, time, spectrum)


@kernel
def paper_block(state: PaperCanceller, mic: Matrix, far_end: Matrix, out: Matrix, stopwatch: Stopwatch) -> None:
    far = state.far
    push(far.history, far_end)
    advance(far, far.history.now)
    lap(stopwatch, FAR_END)
    for m in range(len(mic)):
        kalman = state.filters[m]
        prior_error(kalman, far, mic[m], out[m], state.spectrum)
        if dot(out[m], out[m]) > dot(mic[m], mic[m]):
            # The paper leaves its model's factor A out of w, which then grows without bound where the far end does not
            # excite it. That shows as an error louder than the microphone, and only then is the factor put back.
            scale(kalman.weights, math.sqrt(1 - kalman.forgetting))
        adapt(kalman, far, state.spectrum[0], 1.0)
        lap(stopwatch, KALMAN)
        if len(state.projections):
            denoise(state.projections[m], kalman)
            lap(stopwatch, BANK)
        if recovers(state.recoveries[m], checksum(kalman) + mean(out[m])):
            copy(mic[m], out[m])
