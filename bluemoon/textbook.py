"""RESTART and weighted sampling in plain Python, to learn from. The compiled kernels are tested against these.

Both estimate the chance that a run of a Markov chain reaches a goal before it stops. Each call grows one *tree* of
*trials* and returns its gain, and the mean gain of many trees is the estimate. Here a gambler who wins one game in
three tries to turn 1 coin into 20, which succeeds with the probability 1 / (2**20 - 1), or 9.5e-7:

>>> ruin = Game(1, lambda n: [(1 / 3, n + 1), (2 / 3, n - 1)], is_goal=lambda n: n == 20, is_stop=lambda n: n == 0)
>>> from random import Random
>>> rng = Random(1)
>>> trees = [restart(ruin, lambda n: n - 1, [2] * 18, rng) for _ in range(5000)]
>>> f"{sum(tree.gain for tree in trees) / len(trees):.1e}"
'8.5e-07'
>>> trees = [weighted_sampling(ruin, lambda n: 2**n - 1, rng) for _ in range(10)]
>>> f"{sum(tree.gain for tree in trees) / len(trees):.1e}"
'9.5e-07'
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from random import Random
from typing import Generic, NamedTuple, TypeVar

State = TypeVar("State")


@dataclass
class Game(Generic[State]):
    start: State
    moves: Callable[[State], Sequence[tuple[float, State]]]  # the chance and the target of each
    is_goal: Callable[[State], bool]
    is_stop: Callable[[State], bool]


class Tree(NamedTuple):
    gain: float
    steps: int


def restart(game: Game[State], level: Callable[[State], int], factors: Sequence[int], rng: Random) -> Tree:
    """A trial that rises from level k is joined by retrials, `factors[k]` trials in all. The start is at level 0.

    A retrial ends when it falls below the level where it was born. Exactly one trial of each split may go on
    downwards, so a trial at level k always stands for one run in `prod(factors[:k])`.
    """
    gain, steps = 0.0, 0
    waiting = [(game.start, 0)]  # each trial's state and the level of its birth; this one is the main trial
    while waiting:
        state, born = waiting.pop()
        before = level(state)
        chances, targets = zip(*game.moves(state), strict=True)
        state, steps = rng.choices(targets, chances)[0], steps + 1
        if game.is_goal(state):
            gain += 1 / prod(factors[:before])
        elif not game.is_stop(state) and level(state) >= born:
            trials = [(state, born)]
            for crossed in range(before, level(state)):  # one step may rise through several thresholds
                trials += [(state, crossed + 1)] * (len(trials) * (factors[crossed] - 1))
            waiting += trials
    return Tree(gain, steps)


def weighted_sampling(game: Game[State], promise: Callable[[State], float], rng: Random, window: float = 2.1) -> Tree:
    """A state's `promise` guesses how many times likelier the goal is from there than from the start.

    A trial looks at every move, and passes its weight on to new trials in proportion to chance times promise. So a
    move of chance 1e-12 to a state that promises 1e12 is simply taken. Any positive promises give an unbiased
    estimate, and exact ones give every tree the same gain.
    """
    gain, steps = 0.0, 0
    waiting = [(game.start, 1.0)]  # each trial's state and weight
    while waiting:
        (state, weight), steps = waiting.pop(), steps + 1
        deserved = []  # each target, and the trials that it should get on average
        for chance, target in game.moves(state):
            if game.is_goal(target):
                gain += weight * chance
            elif not game.is_stop(target):
                deserved.append((target, weight * chance * promise(target)))
        total = sum(trials for _, trials in deserved)
        # About one trial becomes exactly one, or a long run's tree would grow and die by chance alone.
        scale = 1 / total if 1 / window < total < window else 1.0
        mark = rng.random()  # lay the shares end to end, and start a trial at mark, mark + 1, ...
        for target, trials in deserved:
            mark -= trials * scale
            while mark < 0:
                waiting.append((target, 1 / (promise(target) * scale)))
                mark += 1
    return Tree(gain, steps)
