"""Linking kernels ahead of time into one module, which needs no Python and which C can call."""

import hashlib
from collections.abc import Collection, Iterable
from typing import Any

from llvmlite import binding, ir
from numba.core import callconv, types
from numba.core.registry import cpu_target

from rtaec.jit import portable
from rtaec.jit.bytecode import module_digest
from rtaec.jit.kernels import Kernel
from rtaec.jit.simd import target_functions
from rtaec.jit.state import StateType

# Numba calls this helper of its runtime for `reshape`. Kernels' arrays are contiguous, so the shape gives the strides.
_RESHAPE = """
define i32 @numba_attempt_nocopy_reshape(
    i64 %old_axes, ptr %old_shape, ptr %old_strides, i64 %axes, ptr %shape, ptr %strides, i64 %item, i32 %fortran
) alwaysinline {
start:
    br label %each
each:
    %left = phi i64 [%axes, %start], [%axis, %each]
    %stride = phi i64 [%item, %start], [%wider, %each]
    %axis = sub i64 %left, 1
    %stride_at = getelementptr i64, ptr %strides, i64 %axis
    %length_at = getelementptr i64, ptr %shape, i64 %axis
    store i64 %stride, ptr %stride_at
    %length = load i64, ptr %length_at
    %wider = mul i64 %stride, %length
    %more = icmp sgt i64 %axis, 0
    br i1 %more, label %each, label %done
done:
    ret i32 1
}
"""


def _stand_in(kernel: Kernel) -> str:
    """For a kernel that is left out. It raises an error, should it be called after all."""
    form = cpu_target.target_context.call_conv.get_function_type(kernel.signature.return_type, kernel.signature.args)
    function = ir.Function(ir.Module(), form, portable.body_name(kernel))
    ir.IRBuilder(function.append_basic_block()).ret(callconv.RETCODE_EXC)
    return str(function)


def c_name(kernel: Kernel) -> str:
    return kernel.function.__name__.lstrip("_")


class Program:
    """The `entries`, which C may call, and all that they reach if the only states are theirs, and these `kinds`."""

    def __init__(self, entries: Iterable[Kernel], kinds: Collection[StateType]) -> None:
        self.kernels = list(dict.fromkeys(entries))
        self.entries = {c_name(kernel): kernel for kernel in self.kernels}
        assert len(self.entries) == len(self.kernels), "two entries have one name"
        kinds = {*kinds, *(kind for kernel in self.kernels for kind in kernel.signature.args)}
        self._unreachable: list[Kernel] = []
        for caller in self.kernels:
            for callee in caller.callees:
                if callee not in self.kernels and callee not in self._unreachable:
                    can_run = all(kind in kinds for kind in callee.signature.args if isinstance(kind, StateType))
                    (self.kernels if can_run else self._unreachable).append(callee)

    def stamp(self) -> str:
        """Changes whenever the result of `link` may."""
        facts = [module_digest(__name__), module_digest(target_functions.__module__), repr(self.entries)]
        return hashlib.sha256("\n".join([*facts, *map(portable.stamp, self.kernels)]).encode()).hexdigest()

    def link(self, prefix: str, feature: str | None, inlines: bool) -> bytes:
        """Bitcode in which only the entries can be seen, each as `prefix` and its name. `feature` is the processor's
        best for the products of `int8_products`. Unless it `inlines`, each kernel stays a function."""
        whole = binding.parse_assembly(_RESHAPE + target_functions(feature))
        for payload in portable.bitcode(self.kernels):
            whole.link_in(binding.parse_bitcode(payload))
        whole.link_in(binding.parse_assembly(self._pointers()))
        for value in (*whole.functions, *whole.global_variables):
            if not value.is_declaration:
                value.linkage = "internal"
        for kernel in () if inlines else self.kernels:
            whole.get_function(portable.body_name(kernel)).add_function_attribute("noinline")
        for name, kernel in self.entries.items():
            function = whole.get_function(portable.body_name(kernel))
            function.name, function.linkage, function.visibility = prefix + name, "external", "hidden"
        whole.verify()
        return bytes(whole.as_bitcode())

    def _pointers(self) -> str:
        """Those through which kernels call each other. As constants they become direct calls, which can be inlined."""
        lines = [f'declare i32 @"{portable.body_name(kernel)}"()' for kernel in self.kernels]
        lines += map(_stand_in, self._unreachable)
        for kernel in self.kernels + self._unreachable:
            lines.append(f'@"{kernel.name}" = constant ptr @"{portable.body_name(kernel)}"')
        return "\n".join(lines)

    def c_header(self, prefixes: Collection[str]) -> str:
        """`kernel_sets`, with one `kernel_set` for each linked copy, and for each entry a function `call_NAME`.

        That takes the set, a place for the result if there is one, and the arguments, of which an array is a pointer
        and its shape. It returns false if the kernel has raised an error.
        """
        lines = ["#pragma once", "#include <stddef.h>", "#include <stdint.h>"]
        for name, kernel in self.entries.items():
            kinds = [kind for given in _c_arguments(kernel) for kind, _ in given[1]]
            lines.append(f"typedef int32_t {name}_kernel({', '.join(['void *', 'void **', *kinds])});")
            lines += [f"{name}_kernel {prefix}{name};" for prefix in prefixes]
        lines += ["typedef struct {", *(f"    {name}_kernel *{name};" for name in self.entries), "} kernel_set;"]
        lines.append("static const kernel_set kernel_sets[] = {")
        lines += [f"    {{{', '.join(prefix + name for name in self.entries)}}}," for prefix in prefixes]
        return "\n".join([*lines, "};", *(_c_caller(name, kernel) for name, kernel in self.entries.items()), ""])


def _c_type(kind: Any) -> str:
    if isinstance(kind, types.Integer):
        return f"{kind.name}_t"
    return {types.boolean: "uint8_t", types.float32: "float", types.float64: "double"}.get(kind, "void *")


def _c_arguments(kernel: Kernel) -> list[tuple[list[str], list[tuple[str, str]]]]:
    """For each parameter: its declarations in C, and the types and values that Numba's convention passes for it."""
    arguments = []
    for name, kind in zip(kernel.parameters, kernel.signature.args, strict=True):
        if not isinstance(kind, types.Array):
            arguments.append(([f"{_c_type(kind)} {name}_"], [(_c_type(kind), f"{name}_")]))
            continue
        shape, item = [f"{name}_{axis}" for axis in range(kind.ndim)], f"(int64_t)sizeof *{name}_"
        strides = [" * ".join([item, *shape[axis + 1 :]]) for axis in range(kind.ndim)]
        passed = [("void *", "NULL"), ("void *", "NULL"), ("int64_t", " * ".join(shape)), ("int64_t", item)]
        passed += [("const void *", f"{name}_"), *(("int64_t", value) for value in shape + strides)]
        arguments.append(([f"const {_c_type(kind.dtype)} *{name}_", *(f"int64_t {each}" for each in shape)], passed))
    return arguments


def _c_caller(name: str, kernel: Kernel) -> str:
    arguments, result = _c_arguments(kernel), kernel.signature.return_type
    declared = [each for declarations, _ in arguments for each in declarations]
    values = [value for _, passed in arguments for _, value in passed]
    if result is types.none:
        place = "&(int64_t){0}"
    else:
        place, declared = "result", [f"{_c_type(result)} *result", *declared]
    return (
        f"static inline bool call_{name}({', '.join(['const kernel_set *set', *declared])}) {{\n"
        f"    int32_t status = set->{name}({', '.join([place, '&(void *){NULL}', *values])});\n"
        "    return status == 0 || status == -2; /* Numba's codes for a result, and for None */\n"
        "}"
    )
