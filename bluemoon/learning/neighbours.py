"""States a little off the routes that particles take.

A function can solve the Bellman equations along one route, and still miss a better one beside it. Equations from a
wider band show which way to shift.
"""

import numpy as np
from numba import int64

from bluemoon.compiler.calls import beyond, list_flips
from bluemoon.jit import kernel
from bluemoon.learning.stencils import StencilMaker, inspect, noted
from bluemoon.randomness import STRIDE, below, scramble
from bluemoon.simulation.model_walker import STOP, WORTH


@kernel
def displace(maker: StencilMaker, particles: np.ndarray, steps: np.ndarray, counter: np.uint64) -> None:
    """Let each particle try so many moves, which are drawn regardless of their rates. It takes none that ends a run."""
    for number in range(len(particles)):
        state = particles[number, : maker.words]
        for _ in range(steps[number]):
            count = list_flips(maker.successors, False, state, maker.rows)
            if count <= 0:
                break
            counter += STRIDE
            flips = maker.rows[int64(below(scramble(counter), np.uint64(count)))]
            if inspect(maker, beyond(state, 0), beyond(flips, 0)) and not (noted(maker, STOP) or noted(maker, WORTH)):
                for word in range(maker.words):
                    state[word] ^= flips[word]
