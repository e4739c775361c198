"""Kernels: functions that are compiled once each, free of the GIL, and unable to allocate.

Numba pastes every callee into its caller, and optimises it again in each layer above. A kernel has one
signature, from its annotations, and callers reach it through a pointer. So each is compiled and
cached alone, and one that this process cannot reach is not compiled at all.
"""

import contextlib
import ctypes
import functools
import gc
import importlib
import inspect
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import lower_builtin, type_callable
from numba.np.numpy_support import as_dtype

from rtaec.errors import RtaecError
from rtaec.jit import bounds, cache, workers
from rtaec.jit.bytecode import modules_importing
from rtaec.jit.fingerprint import fingerprint, named_globals
from rtaec.jit.pipeline import Pipeline
from rtaec.jit.shortcuts import take_shortcuts
from rtaec.jit.state import Flat, StateType, array_view, built_states, numba_type
from rtaec.support.progress import progress

Function = TypeVar("Function", bound=Callable[..., Any])
Form = Literal["body", "python", "c"]  # the code itself, and the thin ways into it

f32: Any = np.float32  # a float64 scalar would widen a whole loop, so kernels cast theirs

# Lets sums vectorise. "nnan" and "ninf" are left out because they would delete the NaN guards.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp", "afn"}
OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": False}
NOTICE_PARTS = 10  # fewer are compiled in about a second, which needs no explanation
COLLECT_EVERY = 200_000  # new objects between garbage collections while compiling: some 50 MB

KERNELS: list["Kernel"] = []


class Kernel:
    def __init__(self, function: Callable[..., Any], way_in: Form = "body") -> None:
        self.function, self.way_in = function, way_in
        self.name = f"{function.__module__}.{function.__qualname__}"
        annotations = inspect.get_annotations(function)
        self.parameters = list(inspect.signature(function).parameters)
        self.flat = [annotations[name] is Flat for name in self.parameters]
        self.signature = numba_type(annotations["return"])(*(numba_type(annotations[n]) for n in self.parameters))
        self.pointer = ctypes.c_void_p()
        self.loaded: dict[Form, Any] = {}
        self._linked_with = -1  # the number of State classes that had been built at the last link
        functools.update_wrapper(self, function)
        binding.add_symbol(self.name, ctypes.addressof(self.pointer))
        type_callable(self)(self._typer)
        lower_builtin(self, types.VarArg(types.Any))(self._emit_call)
        KERNELS.append(self)

    def __repr__(self) -> str:
        """All that a caller's machine code depends on."""
        return f"{self.name}{self.signature}{self.flat}"

    def __call__(self, *arguments: Any) -> Any:
        checked = zip(self.parameters, self.signature.args, self.flat, arguments, strict=True)
        return self.unchecked()(*(self._checked(*argument) for argument in checked))

    def unchecked(self) -> Callable[..., Any]:
        """Load this kernel and all that it can reach. The result trusts its arguments, which saves microseconds."""
        if self._linked_with != len(built_states):
            count = len(built_states)
            load(self.parts("python"))
            self._linked_with = count
        return cast(Callable[..., Any], self.loaded["python"].entry_point)

    def c_address(self) -> int:
        """Load it as a C function. The address stays valid for the life of the process."""
        load(self.parts("c"))
        compiled = self.loaded["c"]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))

    @functools.cached_property
    def callees(self) -> list["Kernel"]:
        return [value for value in named_globals(self.function).values() if isinstance(value, Kernel)]

    def reachable(self) -> list["Kernel"]:
        """Nothing can call a kernel that takes a kind of state which this process has never built."""
        found = [self]
        for caller in found:
            for callee in caller.callees:
                states = {kind for kind in callee.signature.args if isinstance(kind, StateType)}
                if callee not in found and states <= built_states:
                    found.append(callee)
        return found

    def parts(self, way_in: Form) -> list[tuple["Kernel", Form]]:
        return [(self, way_in), *((callee, "body") for callee in self.reachable())]

    def _checked(self, name: str, kind: Any, flat: bool, value: Any) -> Any:
        if isinstance(kind, types.Array):
            fits = (
                value.dtype == as_dtype(kind.dtype) and value.flags.c_contiguous and (flat or value.ndim == kind.ndim)
            )
        else:
            fits = not isinstance(kind, StateType) or value._numba_type_ is kind
        if not fits:
            raise TypeError(f"{self.name} takes {kind} as {name}, not {numba.typeof(value)}")
        return value.reshape(-1) if flat else value

    def _typer(self, context: Any) -> Callable[..., Any]:
        def typer(*given: Any) -> Any:
            taken = []
            for kind, wanted, flat in zip(given, self.signature.args, self.flat, strict=True):
                if flat and isinstance(kind, types.Array) and (kind.dtype, kind.layout) == (wanted.dtype, "C"):
                    wanted = kind
                truncated = isinstance(kind, types.Float) and isinstance(wanted, types.Integer)
                if truncated or context.can_convert(kind, wanted) is None:
                    return None
                taken.append(wanted)
            return self.signature.return_type(*taken)

        cast(Any, typer).__signature__ = inspect.signature(self.function)
        return typer

    def _emit_call(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result, kinds, values = self.signature.return_type, self.signature.args, list(values)
        for index, (given, wanted) in enumerate(zip(signature.args, kinds, strict=True)):
            if given != wanted:
                array = context.make_array(given)(context, builder, values[index])
                values[index] = array_view(context, builder, wanted, array.data, [array.nitems])
        pointer = builder.module.globals.get(self.name) or ir.GlobalVariable(
            builder.module, cgutils.voidptr_t, self.name
        )
        form = context.call_conv.get_function_type(result, kinds)
        function = builder.bitcast(builder.load(pointer), form.as_pointer())
        status, value = context.call_conv.call_function(builder, function, result, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return value

    def compile(self, form: Form) -> Any:
        function = self.function
        if form != "body":
            names = ", ".join(self.parameters)
            function = eval(f"lambda {names}: _kernel({names})", {"_kernel": self, "__name__": function.__module__})
            function.__qualname__ = f"{self.function.__qualname__}_from_{form}"
        compiler = numba.njit(
            **OPTIONS, pipeline_class=Pipeline, no_cpython_wrapper=form != "python", no_cfunc_wrapper=form != "c"
        )(function)
        with global_compiler_lock, bounds.naming(self.name):
            compiler.compile(self.signature)
        return compiler.overloads[self.signature.args]

    def install(self, form: Form, compiled: Any) -> None:
        if form == "body":
            self.pointer.value = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self.loaded[form] = compiled


def kernel(function: Function) -> Function:
    """Compile without Numba's memory runtime, so that making an array is a compile error."""
    return cast(Function, Kernel(function))


def entry(function: Function) -> Function:
    """A kernel that the package calls from Python, so `rtaec compile` prepares that way in too."""
    return cast(Function, Kernel(function, "python"))


def callback(function: Callable[..., Any]) -> Kernel:
    """A kernel for C to call, at its `c_address()`. A `State` parameter stands for C's `void *`."""
    return Kernel(function, "c")


def inlined(function: Function) -> Function:
    """A few lines that are pasted into each kernel that calls them, and so may return a view of an array."""
    return cast(Function, numba.njit(**OPTIONS, inline="always")(function))


def prepare(function: Callable[..., Any]) -> Callable[..., Any]:
    """`Kernel.unchecked`. Build all the state that the kernel will get first."""
    return cast(Kernel, function).unchecked()


def prepare_all(*functions: Callable[..., Any]) -> None:
    """What `prepare` would compile for each, but in one go, which is shared out among the cores."""
    load(part for function in functions for part in cast(Kernel, function).parts("python"))


def _not_loaded() -> None:
    raise RuntimeError("a kernel was called with state that was built after its caller had been prepared")


_NOT_LOADED = Kernel(_not_loaded)  # stands in for any kernel: the caller passes the arguments and takes them back


def _stamp(part: Kernel, form: Form) -> str:
    return fingerprint(part.function if form == "body" else None, [part, *part.signature.args])


def _take_from_cache(parts: Iterable[tuple[Kernel, Form]]) -> list[tuple[Kernel, Form]]:
    """Returns those that it lacks."""
    for part, form in (wanted := [(part, form) for part, form in dict.fromkeys(parts) if form not in part.loaded]):
        if (compiled := cache.read(f"{part.name}.{form}", _stamp(part, form))) is not None:
            part.install(form, compiled)
    return [(part, form) for part, form in wanted if form not in part.loaded]


@global_compiler_lock
def load(parts: Iterable[tuple[Kernel, Form]]) -> None:
    """Take each part from the cache, or else compile it."""
    if missing := _take_from_cache([(_NOT_LOADED, "body"), *parts]):
        if len(missing) >= NOTICE_PARTS:
            logging.getLogger("rtaec").info("compiling for this machine, once; rtaec compile does that ahead of time")
        with cache.taking_turns():
            for part, form, payload in _compile(_take_from_cache(missing)):
                part.install(form, cache.rebuilt(payload))
    for part in KERNELS:
        part.pointer.value = part.pointer.value or _NOT_LOADED.pointer.value


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Numba makes millions of small objects, and Python's collector would walk all of them again and again."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and COLLECT_EVERY, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _compile_for_another(module: str, name: str, form: Form, stamp: str) -> bytes | None:
    part = getattr(importlib.import_module(module), "_NOT_LOADED" if name == _not_loaded.__name__ else name)
    return cache.packed(part.compile(form)) if _stamp(part, form) == stamp else None


def serve() -> None:
    """The main function of a worker."""
    take_shortcuts()
    with _seldom_collecting():
        workers.answer(_compile_for_another)


def _compile(parts: list[tuple[Kernel, Form]]) -> Iterator[tuple[Kernel, Form, bytes]]:
    """Into the cache. What the workers leave, such as a script's own kernels, is done here."""
    if not parts:
        return
    parts = sorted(parts, key=lambda each: -len(each[0].function.__code__.co_code))  # so that all finish together
    jobs = [(part.function.__module__, part.function.__qualname__, form, _stamp(part, form)) for part, form in parts]
    with progress("compiling", len(parts)) as advance, _seldom_collecting():
        for number, payload in workers.share_out(jobs):
            part, form = parts[number]
            payload = payload or cache.packed(part.compile(form))
            cache.write(f"{part.name}.{form}", _stamp(part, form), payload)
            yield part, form, payload
            advance(1)


@global_compiler_lock
def fill_cache(package: str) -> tuple[int, int]:
    """Compile what the cache lacks of a package, for Numba's target. Returns how many parts, and of how many."""
    for module in modules_importing(package, __name__, {"kernel", "entry", "callback"}):
        importlib.import_module(module)  # only these, since others may need optional packages
    ours = [part for part in KERNELS if part is _NOT_LOADED or part.name.startswith(f"{package}.")]
    parts = [(part, form) for part in ours for form in {cast(Form, "body"), part.way_in}]

    def missing() -> list[tuple[Kernel, Form]]:
        return [(part, form) for part, form in parts if not cache.holds(f"{part.name}.{form}", _stamp(part, form))]

    with cache.taking_turns():
        compiled = sum(1 for _ in _compile(missing()))
    if missing():
        raise RtaecError(f"compiled code could not be saved in {cache.writable_folder()}; check the free space")
    return compiled, len(parts)
