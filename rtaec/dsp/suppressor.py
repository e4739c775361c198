from rtaec.dsp.compiler import kernel
from rtaec.dsp.state import State
class Suppressor(State):
    latency: int
    def __init__(self, block, rate, strength, active): pass
@kernel
def suppress(s, filters, mic, far, has_echo, out): pass
