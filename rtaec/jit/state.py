"""Stage state that Python builds and kernels receive as one pointer.

A subclass of `State` declares its fields by annotation. Python owns the arrays; their addresses and
shapes, and the scalars themselves, sit in one table of 8-byte slots that both sides read and write.
Unlike tuples of arrays or Numba's structref this costs no unboxing and no reference counting, and
it passes through a C callback's `void *`.
"""

import functools
import inspect
import operator
import typing
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)
from numba.np.numpy_support import as_dtype
from numpy.typing import NDArray

from rtaec.jit.bounds import check_span

Vector: TypeAlias = Annotated[NDArray[Any], types.float32[::1]]
Matrix: TypeAlias = Annotated[NDArray[Any], types.float32[:, ::1]]
Array3: TypeAlias = Annotated[NDArray[Any], types.float32[:, :, ::1]]
Array4: TypeAlias = Annotated[NDArray[Any], types.float32[:, :, :, ::1]]
Shorts: TypeAlias = Annotated[NDArray[Any], types.int16[::1]]
Indices: TypeAlias = Annotated[NDArray[Any], types.int64[::1]]
Indices2: TypeAlias = Annotated[NDArray[Any], types.int32[:, ::1]]
Doubles: TypeAlias = Annotated[NDArray[Any], types.float64[::1]]
Doubles2: TypeAlias = Annotated[NDArray[Any], types.float64[:, ::1]]
Flat: TypeAlias = Annotated[NDArray[Any], types.float32[::1], "flat"]  # a parameter of any shape, seen as a vector

CACHE_LINE = 64  # bytes
_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}

built_states: set[Any] = set()  # the types of the State classes that this process has made an object of


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that starts on a cache line. Its pages are mapped, so the audio thread never faults them in."""
    memory = np.empty(array.nbytes + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def filled(value: float, *shape: int) -> NDArray[Any]:
    return aligned(np.broadcast_to(np.float32(value), shape))


def zeros(*shape: int) -> NDArray[Any]:
    return filled(0, *shape)


class StateType(types.Type):
    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields  # name -> (slot, Numba type)
        self._layout = repr(fields)
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self._layout


class ListType(types.Type):
    """A pointer to a count followed by that many state addresses."""

    def __init__(self, item: StateType) -> None:
        self.item = item
        super().__init__(f"{item}List")

    @property
    def key(self) -> Any:
        return self.item


def numba_type(annotation: Any) -> Any:
    if typing.get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    if typing.get_origin(annotation) is list:
        return ListType(annotation.__args__[0]._numba_type_)
    if typing.get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([numba_type(item) for item in annotation.__args__])
    return types.none if annotation is None else _SCALARS.get(annotation) or annotation._numba_type_


class _Scalar:
    """The Python side of a number or a flag. It is read several times in each call of a stream, so it is kept short."""

    def __init__(self, slot: int, kind: type) -> None:
        self.slot, self.kind, self.view = slot, kind, int(kind is float)

    def __get__(self, state: Any, _owner: type) -> Any:
        value = state._views[self.view][self.slot]
        return value != 0 if self.kind is bool else value

    def __set__(self, state: Any, value: Any) -> None:
        state._views[self.view][self.slot] = self.kind(value)


class _Field:
    """The Python side of any other field."""

    def __init__(self, slot: int, kind: Any) -> None:
        self.slot, self.kind = slot, kind

    def __get__(self, state: Any, _owner: type) -> Any:
        return state._owned[self.slot][0]

    def __set__(self, state: Any, value: Any) -> None:
        if isinstance(self.kind, types.Array):
            dtype, ndim = as_dtype(self.kind.dtype), self.kind.ndim
            if value.dtype != dtype or value.ndim != ndim or not value.flags.c_contiguous:
                raise TypeError(f"expected a contiguous {self.kind}, got {value.dtype}{value.shape}")
            state._slots[self.slot : self.slot + 1 + ndim] = value.ctypes.data, *value.shape
            state._owned[self.slot] = (value,)
        elif isinstance(self.kind, ListType):
            table = np.array([len(value), *(item.address for item in value)], np.int64)
            state._slots[self.slot] = table.ctypes.data
            state._owned[self.slot] = (value, table)
        else:
            state._slots[self.slot] = value.address
            state._owned[self.slot] = (value,)


class State:
    """Base of all stage state. Scalars start at zero. An optional stage is a list of none or one."""

    _numba_type_: ClassVar[Any]
    _size: ClassVar[int]
    _slots: NDArray[np.int64]
    _views: tuple[memoryview, memoryview]  # of the slots, as integers and as floats
    _owned: dict[int, Any]
    address: int

    def __init_subclass__(cls) -> None:
        fields, slot = {}, 0
        for name, annotation in inspect.get_annotations(cls).items():
            kind = numba_type(annotation)
            fields[name] = (slot, kind)
            setattr(cls, name, _Scalar(slot, annotation) if annotation in _SCALARS else _Field(slot, kind))
            slot += 1 + getattr(kind, "ndim", 0)
        cls._numba_type_, cls._size = StateType(f"{cls.__module__}.{cls.__name__}", fields), slot

    def __new__(cls, *_args: Any, **_kwargs: Any) -> typing.Self:
        state = super().__new__(cls)
        state._slots, state._owned = np.zeros(cls._size, np.int64), {}
        state._views = state._slots.data, state._slots.view(np.float64).data
        state.address = state._slots.ctypes.data
        built_states.add(cls._numba_type_)
        return state


@register_model(StateType)
@register_model(ListType)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, cgutils.int8_t.as_pointer())


@unbox(StateType)
def _unbox(_kind: Any, state: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(state, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StateType

    def generic_resolve(self, state: StateType, name: str) -> Any:
        return state.fields[name][1] if name in state.fields else None


def _pointer(builder: Any, table: Any, slot: Any, llvm_type: Any) -> Any:
    slots = builder.bitcast(table, cgutils.intp_t.as_pointer())
    index = cgutils.intp_t(slot) if isinstance(slot, int) else slot
    return builder.bitcast(builder.gep(slots, [index]), llvm_type.as_pointer())


def array_view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """Emit a contiguous array that does not own its data."""
    strides = [cgutils.intp_t(kind.dtype.bitwidth // 8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    parts = {
        "nitems": functools.reduce(builder.mul, shape), "itemsize": strides[-1], "data": data,
        "shape": cgutils.pack_array(builder, shape), "strides": cgutils.pack_array(builder, strides),
    }  # fmt: skip
    model, array = context.data_model_manager[kind], context.get_constant_null(kind)
    for name, part in parts.items():
        array = model.set(builder, array, part, name)
    return array


@lower_getattr_generic(StateType)
def _get(context: Any, builder: Any, state: StateType, table: Any, name: str) -> Any:
    slot, kind = state.fields[name]
    if not isinstance(kind, types.Array):
        pointer = _pointer(builder, table, slot, context.get_data_type(kind))
        return context.unpack_value(builder, kind, pointer)
    shape = [builder.load(_pointer(builder, table, slot + 1 + i, cgutils.intp_t)) for i in range(kind.ndim)]
    data = builder.load(_pointer(builder, table, slot, context.get_data_type(kind.dtype).as_pointer()))
    return array_view(context, builder, kind, data, shape)


@lower_setattr_generic(StateType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    slot, kind = signature.args[0].fields[name]
    if kind not in _SCALARS.values():
        raise TypeError(f"a kernel may not replace the field {name}")
    value = context.cast(builder, args[1], signature.args[1], kind)
    context.pack_value(builder, kind, value, _pointer(builder, args[0], slot, context.get_data_type(kind)))


@type_callable(len)
def _type_len(_context: Any) -> Any:
    return lambda states: types.intp if isinstance(states, ListType) else None


@lower_builtin(len, ListType)
def _len(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
    return builder.load(_pointer(builder, args[0], 0, cgutils.intp_t))


@type_callable(operator.getitem)
def _type_item(_context: Any) -> Any:
    return lambda states, _index: states.item(states, types.intp) if isinstance(states, ListType) else None


@lower_builtin(operator.getitem, ListType, types.intp)
def _item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    check_span(context, builder, args[1], cgutils.intp_t(1), _len(context, builder, signature, args))
    return builder.load(_pointer(builder, args[0], builder.add(args[1], cgutils.intp_t(1)), cgutils.voidptr_t))
