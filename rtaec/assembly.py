from rtaec.config import *
from rtaec.dsp.step import Engine
from rtaec.dsp.adaptive import Adaptive
from rtaec.dsp.alignment import Alignment
from rtaec.dsp.channel import Channel
from rtaec.dsp.drift import DriftLoop
from rtaec.dsp.far_end import FarEnd
from rtaec.dsp.filters import Filters
from rtaec.dsp.history import History
from rtaec.dsp.suppressor import Suppressor
def assemble(config, rate, loudspeakers, microphones, bank=None):
    block, partitions = block_frames(config, rate), partition_count(config, rate)
    engine = Engine(microphones, loudspeakers, block, rate, 0)
    longest = round(config.max_delay_ms*rate/1000)
    past = longest + 2*rate
    far = FarEnd(loudspeakers, block, partitions, past)
    channels = [Channel(Filters(loudspeakers, block, partitions, rate), Suppressor(block, rate, config.suppression, not config.linear), block, rate) for _ in range(microphones)]
    engine.adaptive=[Adaptive(far, History(microphones, past, block), channels, Alignment(loudspeakers, block, partitions*block, rate, longest), [DriftLoop(rate, block)])]
    engine.latency += channels[0].suppressor.latency
    return engine
