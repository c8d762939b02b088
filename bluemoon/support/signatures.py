"""The types of a kernel's arguments as text, so that another process can compile the kernel for them."""

import importlib
import json
from collections.abc import Sequence
from typing import Any

from numba import types

_READ_ONLY = "readonly"


def text_of(signature: Sequence[types.Type]) -> str:
    """Write the types as JSON. An array is a text like "int64 2 C", and a tuple a list that begins with its class."""
    return json.dumps([_described(kind) for kind in signature])


def signature_in(text: str) -> tuple[types.Type, ...]:
    """Read what `text_of` has written."""
    return tuple(map(_type_of, json.loads(text)))


def _described(kind: types.Type) -> object:
    if isinstance(kind, types.BaseNamedTuple):
        owner = kind.instance_class
        return [f"{owner.__module__}.{owner.__name__}", *map(_described, kind)]
    if isinstance(kind, types.BaseTuple):
        return ["builtins.tuple", *map(_described, kind)]
    if isinstance(kind, types.Array):
        words = f"{kind.dtype} {kind.ndim} {kind.layout}"
        return words if kind.mutable else f"{words} {_READ_ONLY}"
    return str(kind)


def _type_of(description: Any) -> types.Type:
    if isinstance(description, list):
        name, *fields = description
        module, _, owner = name.rpartition(".")
        tuple_class = getattr(importlib.import_module(module), owner)
        return types.BaseTuple.from_types([_type_of(field) for field in fields], tuple_class)
    name, *shape = description.split()
    if name.endswith("*"):
        return types.CPointer(_type_of(name[:-1]))
    scalar = types.boolean if name == "bool" else getattr(types, name)
    if not shape:
        return scalar
    dimensions, layout, *flags = shape
    return types.Array(scalar, int(dimensions), layout, readonly=_READ_ONLY in flags)
