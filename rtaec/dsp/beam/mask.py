"""How much of each bin is voice, as the suppressor's network judges the reference microphone.

It never listens to the beam, where it would confirm the beam's own mistakes and miss a talker whom the beam rejects.
"""

from rtaec.dsp.maths.vectors import multiply
from rtaec.dsp.suppress.far_frames import FarFrames
from rtaec.dsp.suppress.features import Situation
from rtaec.dsp.suppress.gains import Gains, make_gains, make_noise_gains, take_outputs
from rtaec.dsp.suppress.network import Network, Weights, infer, infer_noise
from rtaec.dsp.suppress.spectra import ERROR
from rtaec.dsp.suppress.suppressor import FrontEnd, extract_features
from rtaec.dsp.suppress.treble import denoise_treble
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State, Vector, zeros

STEP_S = 0.03  # between two runs of the network at least: about the longest that it has learnt
LEAST_GAIN = 0.01  # against noise: -40 dB


class Mask(State):
    values: Vector  # the result: the gain against both echo and noise, in all bins but the last
    front_end: FrontEnd
    network: Network
    gains: Gains
    noise_gains: Vector

    def __init__(self, far: FarFrames, block: int, rate: int, weights: Weights) -> None:
        self.front_end, self.network = FrontEnd(far, block, rate, STEP_S), Network(weights)
        features, bins = self.front_end.features, len(self.front_end.power)
        self.values, self.gains = zeros(bins - 1), Gains(bins, features.step_s, with_noise=True)
        self.noise_gains = zeros(len(self.gains.echo))


@kernel
def judge_frame(mask: Mask, hop: int, far: FarFrames, situation: Situation) -> bool:
    """Take in one of the frames that the front end holds. True if the network has run."""
    front_end, features, gains = mask.front_end, mask.front_end.features, mask.gains
    stepped = extract_features(front_end, hop, far, situation)
    if stepped:
        infer(mask.network, features.values)
        infer_noise(mask.network)
        take_outputs(gains, mask.network)
    possible, terms, error = far.silent_frames <= far.longest, features.terms.values, features.powers[ERROR]
    make_gains(gains, mask.network.weights, terms, error, possible, situation.held, True)
    make_noise_gains(gains, terms, error, LEAST_GAIN, mask.noise_gains)
    denoise_treble(mask.noise_gains, front_end.power, front_end.floor, LEAST_GAIN)
    multiply(gains.echo, mask.noise_gains, mask.values)
    return stepped
