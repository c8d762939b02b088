"""Random numbers for kernels: SplitMix64 (Steele, Lea and Flood, 2014).

The generator's whole state is a counter, which fits in a register and makes a kernel easy to suspend.
"""

import hashlib
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bluemoon.support.jit import inlined, subroutine

STRIDE = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 256  # of the ziggurat, so that one byte picks one
_ONE = np.uint64(1)


def stream(*key: object) -> np.uint64:
    """The counter at which the stream with this name starts."""
    return np.uint64(int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=8).digest(), "little"))


@inlined
def scramble(counter: np.uint64) -> np.uint64:
    """The 64 random bits of this counter. Add STRIDE to the counter for the next."""
    counter = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ (counter >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter ^ (counter >> np.uint64(31))


@inlined
def uniform(bits: np.uint64) -> float:
    """A number strictly between 0 and 1."""
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


def _ziggurat(edge: float) -> np.ndarray:
    """The right ends of layers of equal area under exp(-x), from the bottom up. The lowest stands for the tail too."""
    area = (edge + 1) * math.exp(-edge)
    ends = [edge + 1, edge]
    while len(ends) < _LAYERS:
        ends.append(-math.log(math.exp(-ends[-1]) + area / ends[-1]))
    return np.array([*ends, 0.0])


_ENDS = _ziggurat(7.69711747013104972)  # the edge at which 256 layers reach just to the top


@subroutine
def _exponential_at_edge(bits: np.uint64) -> float:
    while True:
        layer = bits % np.uint64(_LAYERS)
        chance = uniform(bits)
        bits = scramble(bits + STRIDE)
        size = chance * _ENDS[layer]
        floor = math.exp(-_ENDS[layer])
        ceiling = math.exp(-_ENDS[layer + _ONE])
        if size < _ENDS[layer + _ONE] or (layer and floor + uniform(bits) * (ceiling - floor) < math.exp(-size)):
            return float(size)
        if not layer:
            return float(_ENDS[1] - math.log(uniform(bits)))
        bits = scramble(bits + STRIDE)


@inlined
def exponential(bits: np.uint64) -> float:
    """A number of mean 1, by Marsaglia and Tsang's ziggurat (2000), which seldom needs a logarithm."""
    layer = bits % np.uint64(_LAYERS)
    size = uniform(bits) * _ENDS[layer]
    return float(size) if size < _ENDS[layer + _ONE] else _exponential_at_edge(bits)


@intrinsic
def below(context: Any, bits: Any, count: Any) -> Any:
    """A uniform integer under `count`: the upper half of a 128-bit product. The lower half is still uniform."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate
