"""What the model says of the steps that a path has taken: their weights, their rewards, and a final loop."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.rewards import Transitions, action_rewards, listed_transitions, state_rewards
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.model.checked import CheckedModel
from bluemoon.support.monitor import Monitor


class PathSteps:
    """The steps of one path. Nothing is worked out until it is asked for.

    The `function` is that of the `model` with other names for its actions, as the path shows them. Each of the `rows`
    has a packed state, and then the number that the function gives to the action which led there.
    """

    def __init__(self, model: CheckedModel, function: SuccessorFunction, rows: np.ndarray, monitor: Monitor) -> None:
        self._model = model
        self._function = function
        self._rows = rows
        self._monitor = monitor

    def weights(self) -> np.ndarray:
        """The probability or rate of each step: that of all ways in which its action leads to its new state."""
        listed = self._listed
        _, states = self._visited
        possible = np.column_stack([listed.sources, listed.targets, listed.actions])
        taken = np.column_stack([states[:-1], states[1:], self._rows[1:, -1]])
        _, moves = np.unique(np.vstack([possible, taken]), axis=0, return_inverse=True)
        of_possible, of_taken = np.split(moves.ravel(), [len(possible)])
        return np.bincount(of_possible, listed.weights)[of_taken]

    def rewards(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each reward structure, the reward of each state on the path, and that of each step."""
        chain, states = self._visited
        own_numbers = {action: number for number, action in enumerate(self._model.actions)}
        ways = zip(self._function.model.synchronisations, self._model.synchronisations, strict=True)
        numbers_by_shown = {shown.action: own_numbers[own.action] for shown, own in ways}
        translation = np.array([numbers_by_shown[shown] for shown in self._function.model.actions], np.int64)
        actions = translation[self._rows[1:, -1]]
        return [
            (state_rewards(chain, structure)[states], action_rewards(chain, structure, states[:-1], actions))
            for structure in self._model.rewards
        ]

    def first_certain_loop(self) -> int | None:
        """The number of the first step, counting from 1, that is the only one of its state and leads back to it."""
        chain, states = self._visited
        counts = np.bincount(self._listed.sources, minlength=chain.size)
        is_certain_loop = (states[1:] == states[:-1]) & (counts[states[:-1]] == 1)
        if not is_certain_loop.any():
            return None
        return int(np.argmax(is_certain_loop)) + 1

    @cached_property
    def _visited(self) -> tuple[ExplicitChain, np.ndarray]:
        """The path's different states as a chain without transitions, and the number there of each on the path."""
        packed, states = np.unique(self._rows[:, :-1], axis=0, return_inverse=True)
        size = len(packed)
        chain = ExplicitChain(
            model=self._model,
            layout=self._function.layout,
            matrix=sparse.csr_array((size, size)),
            packed=np.ascontiguousarray(packed),
            initial=states.ravel()[:1],
            deadlocks=np.zeros(size, np.bool_),
            successors=self._function,
        )
        return chain, states.ravel()

    @cached_property
    def _listed(self) -> Transitions:
        chain, _ = self._visited
        return listed_transitions(chain, self._monitor)
