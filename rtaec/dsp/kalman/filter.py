"""The multi-loudspeaker DFT-domain Kalman filter of the paper, in one or more partitions.

Symbols are the paper's: w the filter, P its uncertainty, X the far end, e the prior error, D the
innovation power, A the transition factor. Here M = 2 R. docs/algorithm.md has the equations.
"""

from rtaec.dsp.delay.line import DelayLine, partition
from rtaec.dsp.kalman.closed_forms import aim_one, aim_two, correct_one, correct_two
from rtaec.dsp.kalman.general_forms import aim, correct, propagate
from rtaec.dsp.kalman.precision import new_tile
from rtaec.dsp.maths.fft import Fft, forward, inverse
from rtaec.dsp.maths.vectors import TINY, clear, copy, dot, mean, scale
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES
from rtaec.jit.state import Array3, Array4, Matrix, State, Vector, zeros

FRAME_RATIO = 2.0  # M / R
CONVERGENCE_HZ = 4000  # convergence is judged below this, where speech excites the filter


class Kalman(State):
    weights: Array4  # w: (partitions, loudspeakers, 2, bins)
    # P: (partitions, loudspeakers, loudspeakers, bins). It is Hermitian, so for i < j
    # [i, j] holds the real part of P_ij and [j, i] its imaginary part.
    uncertainty: Array4
    weight_power: Array3  # Psi_W: (partitions, loudspeakers, bins)
    least_power: Vector  # per partition, added to |w|^2 so that an empty bin can still learn
    noise: Vector  # Psi_N
    misfit: Vector  # X P X^H: the echo that the filter expects to miss
    direction: Array3  # P X^H: (partitions, 2 * loudspeakers, bins in tiles)
    scratch: Matrix
    step: Matrix  # rows: e / D (real, imaginary), and R / M / D
    forgetting: float  # 1 - A^2
    weight_smoothing: float  # lambda_W
    noise_smoothing: float  # lambda_N
    pooling: float  # share of Psi_N that comes from the four neighbouring bins; 0 in the paper
    confidence: float  # scales the fall of P; 1 in the paper
    constrained: int  # partitions that get the gradient constraint at once
    rest: int  # blocks without it in between
    turn: int  # blocks so far
    tile: Vector  # more of it
    fft: Fft

    def __init__(self, loudspeakers: int, block: int, partitions: int, constrained: int, rest: int) -> None:
        bins = block + 1
        self.weights = zeros(partitions, loudspeakers, 2, bins)
        self.direction = zeros(partitions, 2 * loudspeakers, block + LANES)
        self.scratch = zeros(2 * loudspeakers + 2, block + LANES)
        self.uncertainty = zeros(partitions, loudspeakers, loudspeakers, bins)
        self.weight_power = zeros(partitions, loudspeakers, bins)
        self.least_power, self.tile = zeros(partitions), new_tile(loudspeakers)
        self.noise, self.misfit, self.step = zeros(bins), zeros(bins), zeros(3, bins)
        self.confidence, self.constrained, self.rest = 1.0, constrained, rest
        self.fft = Fft(2 * block, partitions * loudspeakers)


@kernel
def convergence(kalman: Kalman, rate: int) -> float:
    """The share of the echo path's expected energy that the filter has found."""
    weights, found, uncertain = kalman.weights, 0.0, 0.0
    bins = round(weights.shape[3] * min(1.0, 2 * CONVERGENCE_HZ / rate))
    for p in range(len(weights)):
        for b in range(weights.shape[1]):
            re, im = weights[p, b, 0, :bins], weights[p, b, 1, :bins]
            found += dot(re, re) + dot(im, im)
            uncertain += bins * mean(kalman.uncertainty[p, b, b, :bins])
    return found / (found + uncertain + TINY)


@kernel
def reset(kalman: Kalman, profile: Vector, level: float) -> None:
    """Forget everything, and start P at `level` times `profile` (partitions,)."""
    clear(kalman.weights)
    clear(kalman.weight_power)
    clear(kalman.uncertainty)
    clear(kalman.noise)
    for p in range(len(profile)):
        for b in range(kalman.weights.shape[1]):
            diagonal = kalman.uncertainty[p, b, b]
            for k in range(len(diagonal)):
                diagonal[k] = level * profile[p]


@kernel
def load(kalman: Kalman, weights: Array4, uncertainty: Array4, gain: float) -> None:
    copy(weights, kalman.weights)
    scale(kalman.weights, gain)
    copy(uncertainty, kalman.uncertainty)
    scale(kalman.uncertainty, gain**2)


@kernel
def checksum(kalman: Kalman) -> float:
    """It is finite only if w and P are: the misfit sums all of P, and whatever spoils P spoils the next w."""
    return mean(kalman.weights) + mean(kalman.misfit)


@kernel
def predict(weights: Array4, far: DelayLine, echo: Matrix) -> None:
    """echo (2, bins) = sum of X w over partitions and loudspeakers."""
    clear(echo)
    re, im = echo[0], echo[1]
    for p in range(len(weights)):
        spectra = partition(far, p)
        for b in range(len(spectra)):
            xr, xi, wr, wi = spectra[b, 0], spectra[b, 1], weights[p, b, 0], weights[p, b, 1]
            for k in range(len(re)):
                re[k], im[k] = re[k] + (xr[k] * wr[k] - xi[k] * wi[k]), im[k] + (xr[k] * wi[k] + xi[k] * wr[k])


@kernel
def _weigh(kalman: Kalman, error: Matrix) -> None:
    """Update Psi_N, and divide by D = X P+ X^H + M / R Psi_N."""
    keep, fresh = f32(kalman.noise_smoothing), f32(1 - kalman.noise_smoothing)
    er, ei, noise, misfit = error[0], error[1], kalman.noise, kalman.misfit
    power, pooled = kalman.step[0], kalman.step[1]
    for k in range(len(noise)):
        power[k] = pooled[k] = er[k] * er[k] + ei[k] * ei[k]
    if kalman.pooling > 0:
        inner, share = pooled[2:-2], f32(kalman.pooling)
        lowest, lower, upper, highest = power[:-4], power[1:-3], power[3:-1], power[4:]
        for k in range(len(inner)):
            inner[k] += share * (f32(0.25) * (lowest[k] + lower[k] + upper[k] + highest[k]) - inner[k])
    for k in range(len(noise)):
        noise[k] = keep * noise[k] + fresh * pooled[k] + f32(TINY)
    gr, gi, shrink, share = (
        kalman.step[0],
        kalman.step[1],
        kalman.step[2],
        f32(kalman.confidence / FRAME_RATIO),
    )
    for k in range(len(noise)):
        per_power = f32(1) / (misfit[k] + f32(FRAME_RATIO) * noise[k])
        gr[k], gi[k], shrink[k] = er[k] * per_power, ei[k] * per_power, share * per_power


@kernel
def constrain(fft: Fft, weights: Array4) -> None:
    """The gradient constraint G: zero the second half of each partition's impulse response."""
    spectra = weights.reshape((weights.shape[0] * weights.shape[1], 2, weights.shape[3]))
    time = fft.time[: len(spectra)]
    inverse(fft, spectra, time)
    for row in range(len(time)):
        clear(time[row, time.shape[1] // 2 :])
    forward(fft, time, spectra)


@kernel
def adapt(kalman: Kalman, far: DelayLine, error: Matrix, pace: float) -> None:
    """One Kalman update from the prior error's spectrum (2, bins). `pace` scales the process noise."""
    weights, uncertainty, forgetting = kalman.weights, kalman.uncertainty, kalman.forgetting * pace
    partitions, closed_form = len(weights), weights.shape[1] if kalman.weight_smoothing == 0 else 0
    clear(kalman.misfit)
    for p in range(partitions):
        spectra, least = partition(far, p), kalman.least_power[p] + TINY
        if closed_form == 1:
            aim_one(weights[p], uncertainty[p], spectra, forgetting, least, kalman.misfit)
        elif closed_form == 2:
            aim_two(weights[p], uncertainty[p], spectra, forgetting, least, kalman.misfit)
        else:
            propagate(weights[p], uncertainty[p], kalman.weight_power[p], kalman.weight_smoothing, forgetting, least)
            aim(uncertainty[p], spectra, forgetting, kalman.scratch, kalman.direction[p], kalman.misfit)
    _weigh(kalman, error)
    for p in range(partitions - 1, -1, -1):  # backwards, since the last partitions are still in the cache
        if closed_form == 1:
            correct_one(weights[p], uncertainty[p], partition(far, p), kalman.step)
        elif closed_form == 2:
            correct_two(weights[p], uncertainty[p], partition(far, p), kalman.step)
        else:
            correct(weights[p], uncertainty[p], kalman.step, forgetting, kalman.scratch, kalman.direction[p])
    turn, pause = divmod(kalman.turn, kalman.rest + 1)
    if pause == 0:
        first = turn % -(-partitions // kalman.constrained) * kalman.constrained
        constrain(kalman.fft, kalman.weights[first : first + kalman.constrained])
    kalman.turn += 1
