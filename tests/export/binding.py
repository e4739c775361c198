"""The C library through ctypes, with the methods of the Python class."""

import ctypes
import math
import re
from ctypes import c_bool, c_char_p, c_double, c_int, c_size_t, c_uint32, c_uint64, c_void_p

import numpy as np
from kit import ROOT

HEADER = (ROOT / "rtaec/export/c/rtaec.h").read_text()
FUNCTIONS = re.findall(r"^RTAEC_API (.*?)(rtaec_\w+)\((.*?)\);", HEADER, re.MULTILINE | re.DOTALL)
WARNINGS = {name.lower(): 1 << int(bit) for name, bit in re.findall(r"RTAEC_WARN_(\w+) = 1 << (\d+)", HEADER)}
_TYPES = {
    "void": None, "bool": c_bool, "int": c_int, "rtaec_status": c_int, "size_t": c_size_t, "double": c_double,
    "uint32_t": c_uint32, "uint64_t": c_uint64,
}  # fmt: skip


def _type(declaration):
    if "*" in declaration:
        return c_char_p if "char" in declaration else c_void_p
    return _TYPES[declaration.split()[0]]


class Stats(ctypes.Structure):
    _fields_ = [(name, _TYPES[kind]) for kind, name in re.findall(r"^    (\w+) (\w+);", HEADER, re.MULTILINE)]


def load(folder):
    library = ctypes.CDLL(str(folder / "lib/librtaec.so"))
    for result, name, parameters in FUNCTIONS:
        function = getattr(library, name)
        function.restype, function.argtypes = _type(result), [_type(p) for p in parameters.split(",") if p != "void"]
    return library


class Refused(Exception):
    pass


class Canceller:
    def __init__(self, library, rate, loudspeakers, microphones, preset):
        self.library, self.handle, self._dtype = library, c_void_p(), np.float32
        self._check(library.rtaec_create(rate, loudspeakers, microphones, preset.encode(), ctypes.byref(self.handle)))

    def __del__(self):
        self.library.rtaec_destroy(self.handle)

    def _check(self, status):
        if status:
            raise Refused(self.library.rtaec_status_text(status).decode())

    def _call(self, name, dtype, *arguments):
        function = getattr(self.library, f"rtaec_{name}_{'s16' if dtype == np.int16 else 'f32'}")
        return function(self.handle, *(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments))

    def process(self, mic, far_end=None):
        out, self._dtype = mic.copy(), mic.dtype
        self._check(self._call("process", mic.dtype, out, far_end, out, len(mic)))
        return out

    def flush(self, room=300):
        """In several parts."""
        pieces = []
        while not pieces or len(pieces[-1]) == room:
            out = np.zeros(room, self._dtype)
            pieces.append(out[: self._call("flush", out.dtype, out, room)])
        return np.concatenate(pieces)

    def queue_far_end(self, audio, rate):
        self._check(self._call("queue_far_end", audio.dtype, audio, len(audio), rate))

    def feed_far_end(self, audio, rate):
        self._check(self._call("feed_far_end", audio.dtype, audio, len(audio), rate))

    def clear_far_end(self):
        return self.library.rtaec_clear_far_end(self.handle)

    def reset(self):
        self.library.rtaec_reset(self.handle)

    def set(self, **keys):
        for key, value in keys.items():
            self._check(self.library.rtaec_set(self.handle, key.encode(), math.nan if value is None else value))

    @property
    def talking(self):
        return self.library.rtaec_talking(self.handle)

    @property
    def latency(self):
        return self.library.rtaec_latency(self.handle)

    def readings(self):
        self.library.rtaec_get_stats(self.handle, ctypes.byref(stats := Stats()), ctypes.sizeof(stats))
        numbers = {name: getattr(stats, name) for name, _ in Stats._fields_ if name != "warnings"}
        return numbers | {"codes": {code for code, bit in WARNINGS.items() if stats.warnings & bit}}
