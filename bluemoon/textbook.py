"""The methods of estimation in plain Python, to learn from. The compiled kernels are tested against these.

All estimate the chance that a run of a Markov chain reaches a goal before it stops. Each call grows one *tree* of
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

The third method finds its own importance function, given only that the missing coins matter. It learns that each of
them halves the chance:

>>> value = learn_value(ruin, lambda n: [20 - n], [-2.0], rng)
>>> round(value(10) / value(11), 1)
0.5
>>> trees = [particle_sampling(ruin, value, rng) for _ in range(10)]
>>> f"{sum(tree.gain for tree in trees) / len(trees):.1e}"
'9.2e-07'
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, log, prod
from random import Random
from typing import Generic, NamedTuple, TypeVar

State = TypeVar("State")


@dataclass
class Game(Generic[State]):
    """A discrete-time Markov chain, whose runs end in a goal or at a stop."""

    start: State
    moves: Callable[[State], Sequence[tuple[float, State]]]  # the chance and the target of each
    is_goal: Callable[[State], bool]
    is_stop: Callable[[State], bool]


class Tree(NamedTuple):
    """One sample: an unbiased estimate of the chance of the goal, and the steps that it took."""

    gain: float
    steps: int


def restart(game: Game[State], level: Callable[[State], int], factors: Sequence[int], rng: Random) -> Tree:
    """Grow one tree by RESTART, which splits the trials that come nearer to the goal.

    The start is at level 0. A trial that rises from level k is joined by retrials, `factors[k]` trials in all. A
    retrial ends when it falls below the level where it was born. Exactly one trial of each split may go on downwards,
    so a trial at level k always stands for one run in `prod(factors[:k])`.
    """
    gain = 0.0
    steps = 0
    waiting = [(game.start, 0)]  # each trial's state and the level of its birth; this one is the main trial
    while waiting:
        state, born = waiting.pop()
        chances, targets = zip(*game.moves(state), strict=True)
        [target] = rng.choices(targets, chances)
        steps += 1
        if game.is_goal(target):
            gain += 1 / prod(factors[: level(state)])
        elif not game.is_stop(target) and level(target) >= born:
            trials = [(target, born)]
            for crossed in range(level(state), level(target)):  # one step may rise through several thresholds
                retrials = len(trials) * (factors[crossed] - 1)
                trials += [(target, crossed + 1)] * retrials
            waiting += trials
    return Tree(gain, steps)


def weighted_sampling(
    game: Game[State], importance: Callable[[State], float], rng: Random, window: float = 2.1
) -> Tree:
    """Grow one tree by importance sampling with weight windows.

    A state's `importance` guesses how many times likelier the goal is from there than from the start. A trial looks at
    every move, and passes its weight on to new trials in proportion to chance times importance. So a move of chance
    1e-12 to a state of importance 1e12 is simply taken.

    A trial's weight times its importance is kept within a factor `window` of 1: a heavier trial is split, and a lighter
    one survives only by chance. Any positive importance gives an unbiased estimate, and the exact one gives every tree
    the same gain.
    """
    gain = 0.0
    steps = 0
    waiting = [(game.start, 1.0)]  # each trial's state and weight
    while waiting:
        state, weight = waiting.pop()
        steps += 1
        deserved = []  # each target, and the trials that it should get on average
        for chance, target in game.moves(state):
            if game.is_goal(target):
                gain += weight * chance
            elif not game.is_stop(target):
                deserved.append((target, weight * chance * importance(target)))
        total = sum(trials for _, trials in deserved)
        # About one trial becomes exactly one, or a long run's tree would grow and die by chance alone.
        is_within_window = 1 / window < total < window
        scale = 1 / total if is_within_window else 1.0
        mark = rng.random()  # lay the shares end to end, and start a trial at mark, mark + 1, ...
        for target, trials in deserved:
            mark -= trials * scale
            while mark < 0:
                new_weight = 1 / (importance(target) * scale)
                waiting.append((target, new_weight))
                mark += 1
    return Tree(gain, steps)


def particle_sampling(
    game: Game[State], value: Callable[[State], float], rng: Random, size: int = 50, visited: list[State] | None = None
) -> Tree:
    """Draw one sample by sequential Monte Carlo, in which a population of `size` particles steps together.

    A state's `value` guesses the chance of the goal from there. Each move of each particle is a candidate for the next
    generation, and is drawn in proportion to its weight times the value of its target. So the population can neither
    explode nor die out by chance. Any positive values give an unbiased estimate, and exact ones give every population
    the same gain. The states that particles pass through are added to `visited`, if that is given.
    """
    gain = 0.0
    steps = 0
    particles = [(game.start, 1 / size)] * size  # each one's state and weight
    while particles:
        candidates = []  # each target, and its mass: what it is expected to gain
        for state, weight in particles:
            steps += 1
            if visited is not None:
                visited.append(state)
            for chance, target in game.moves(state):
                if game.is_goal(target):
                    gain += weight * chance
                elif not game.is_stop(target):
                    candidates.append((target, weight * chance * value(target)))
        if not candidates:
            break
        targets, masses = zip(*candidates, strict=True)
        # The population shrinks as its mass turns into gains, or its last particles would go on for ever.
        mass_of_each = (sum(masses) + gain) / size
        count = int(sum(masses) / mass_of_each + rng.random())  # rounded up or down at random
        drawn = rng.choices(targets, masses, k=count)
        particles = [(target, mass_of_each / value(target)) for target in drawn]
    return Tree(gain, steps)


def learn_value(
    game: Game[State],
    features: Callable[[State], Sequence[float]],
    first: Sequence[float],
    rng: Random,
    rounds: int = 5,
) -> Callable[[State], float]:
    """Learn a value function whose logarithm is a weighted sum of the `features`.

    True values solve Bellman's equation: that of a state is the mean of those one step later. So each round lets
    particles show which states matter, and then nudges the weights towards a solution in those states. Under the
    `first` weights, particles must reach the goal.
    """
    weights = list(first)

    def value(state: State) -> float:
        return exp(sum(weight * feature for weight, feature in zip(weights, features(state), strict=True)))

    def nudge(state: State) -> None:
        """Take a small step down the square of the residual of this state's equation."""
        later = []  # for each move, its share of the mean value one step later, and its target's features
        for chance, target in game.moves(state):
            if not game.is_stop(target):
                target_value = 1.0 if game.is_goal(target) else value(target)
                later.append((chance * target_value, features(target)))
        mean = sum(share for share, _ in later)
        if not mean:
            return
        residual = log(mean / value(state))
        for number, feature in enumerate(features(state)):
            feature_later = sum(share * target_features[number] for share, target_features in later) / mean
            slope = feature_later - feature  # of the residual, by this weight
            weights[number] -= 0.05 * residual * slope

    for _ in range(rounds):
        visited: list[State] = []
        particle_sampling(game, value, rng, visited=visited)
        for state in rng.choices(visited, k=200):
            nudge(state)
    return value
