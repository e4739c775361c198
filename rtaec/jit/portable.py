"""Kernels as LLVM bitcode that suits any processor, because it has not been optimised for one.

Numba fixes its target once for each process, so workers make the bitcode. It is cached beside the machine code.
"""

import importlib
import re
from collections.abc import Sequence

from llvmlite import binding

from rtaec.errors import RtaecError
from rtaec.jit import cache, workers
from rtaec.jit.bytecode import module_digest
from rtaec.jit.fingerprint import fingerprint
from rtaec.jit.kernels import Kernel
from rtaec.jit.simd import IS_CRAMPED, OPEN_TARGET, PAIR_SUMS
from rtaec.support.progress import progress

_VARIABLES = {
    "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0",
    "NUMBA_SLP_VECTORIZE": "0", "NUMBA_DEBUGINFO": "0", "NUMBA_DISABLE_INTEL_SVML": "1", OPEN_TARGET: "1",
    "PYTHONHASHSEED": "0",  # the order of Numba's sets shows in its code
}  # fmt: skip
_ABOUT_THE_HOST = re.compile(r"^(target triple|target datalayout|source_filename) = .*$", re.MULTILINE)


def body_name(kernel: Kernel) -> str:
    """Of its function in the bitcode. The kernel's own name is that of the pointer through which others call it."""
    return f"{kernel.name}.body"


def stamp(kernel: Kernel) -> str:
    return module_digest(__name__) + fingerprint(kernel.function, [kernel, *kernel.signature.args])


def _bitcode(module_name: str, name: str, expected: str) -> bytes | None:
    """All but the kernel's body is made private, and renamed: Numba's names hold addresses and running numbers."""
    kernel = getattr(importlib.import_module(module_name), name)
    if stamp(kernel) != expected:
        return None
    compiled = kernel.compile("body")
    module = binding.parse_assembly(_ABOUT_THE_HOST.sub("", compiled.library.get_llvm_str()))
    defined = [value for value in (*module.functions, *module.global_variables) if not value.is_declaration]
    for number, value in enumerate(defined):
        if value.name == compiled.fndesc.llvm_func_name:
            value.name, value.linkage = body_name(kernel), "external"
        else:
            value.name, value.linkage = f"{kernel.name}.{number}", "internal"
    return bytes(module.as_bitcode())


def serve() -> None:
    """The main function of a worker."""
    for name in (PAIR_SUMS, IS_CRAMPED):
        binding.add_symbol(name, 1)  # Numba loads all that it compiles, though this never runs
    workers.answer(_bitcode)


def bitcode(kernels: Sequence[Kernel]) -> list[bytes]:
    """One module for each."""
    found = {kernel: cache.stored(f"{kernel.name}.bitcode", stamp(kernel)) for kernel in kernels}
    missing = [kernel for kernel in kernels if found[kernel] is None]
    jobs = [(kernel.function.__module__, kernel.function.__qualname__, stamp(kernel)) for kernel in missing]
    with progress("translating the kernels", len(jobs)) as advance:
        for number, payload in workers.share_out(jobs, __name__, _VARIABLES) if jobs else ():
            kernel = missing[number]
            if payload is None:
                raise RtaecError(
                    f"the process that was to translate {kernel.name} has failed; "
                    "check that 500 MB of memory are free, and that rtaec compile works"
                )
            cache.write(f"{kernel.name}.bitcode", stamp(kernel), payload)
            found[kernel] = payload
            advance(1)
    return [payload for payload in found.values() if payload is not None]
