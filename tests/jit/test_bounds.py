"""NUMBA_BOUNDSCHECK=1"""

import json
import os
import subprocess
import sys

from kit import ROOT

# Each kernel is reached through a pointer. The arrays are views of larger ones, so that no unchecked access does harm.
PROGRAM = """
import json, numpy as np
from rtaec.jit.atomics import acquire
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.simd import LANES, int8_products, load, load_one, splat, store, total, transpose
from rtaec.jit.state import Indices, Shorts, State, Vector

class Item(State):
    value: int

class Data(State):
    floats: Vector
    shorts: Shorts
    counters: Indices
    items: list[Item]

@kernel
def access(data: Data, way: int, at: int) -> float:
    if way == 0: return data.floats[at]
    if way == 1: return total(load(data.floats, at))
    if way == 2: return total(load_one(data.floats, at))
    if way == 3: store(data.floats, at, splat(1.0))
    if way == 4: store(data.shorts, at, splat(1.0))
    if way == 5: transpose(data.floats, 0, LANES, data.floats, at, LANES)
    if way == 6: return total(int8_products(data.shorts, at, data.shorts[:2], 0)[0])
    if way == 7: return acquire(data.counters, at)
    if way == 8: data.items[at]
    return 0.0

@entry
def outer(data: Data, way: int, at: int) -> float:
    return access(data, way, at)

data = Data()
data.floats, data.shorts, data.counters = (np.zeros(900, kind)[300:556] for kind in (np.float32, np.int16, np.int64))
data.items = [Item()]

def error(way, at):
    try:
        outer(data, way, at)
    except IndexError as error:
        return str(error).split(".")[-1]

ranges = [(-256, 255), (0, 240), (0, 255), (0, 240), (0, 240), (0, 0), (0, 192), (0, 255), (0, 0)]
print(json.dumps([[error(way, at) for at in (a - 1, a, b, b + 1)] for way, (a, b) in enumerate(ranges)]))
"""


def test_every_kind_of_access_is_checked_and_the_two_caches_stay_apart(tmp_path):
    def errors(**variables):
        plain = {name: value for name, value in os.environ.items() if name != "NUMBA_BOUNDSCHECK"}
        variables |= {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
        return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=plain | variables))

    def stored():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.body")}

    assert errors() == [[None] * 4] * 9
    unchecked = stored()
    kernels = [*["access"] * 7, "acquire", "access"]
    assert errors(NUMBA_BOUNDSCHECK="1") == [[name, None, None, name] for name in kernels]
    assert stored().items() > unchecked.items() and len(stored()) == 2 * len(unchecked)
