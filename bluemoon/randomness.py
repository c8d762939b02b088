"""Random numbers for kernels: SplitMix64 (Steele, Lea and Flood, 2014).

The generator's whole state is a counter, which fits in a register and makes a kernel easy to suspend.
"""

import hashlib
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bluemoon.jit import inlined

STRIDE = np.uint64(0x9E3779B97F4A7C15)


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


@intrinsic
def below(context: Any, bits: Any, count: Any) -> Any:
    """A uniform integer under `count`: the upper half of a 128-bit product. The lower half is still uniform."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate
