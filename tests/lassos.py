"""Random LTL formulas and small chains, and what a formula means on a path that ends in a loop."""

import random
from fractions import Fraction

import bluemoon

ATOMS = "a", "b", "c"


def random_formula(rng, depth, operators="! & | => <=> X F G U W R"):
    """A tree of tuples, whose leaves are the names of atoms."""
    if not depth or rng.random() < 0.12:
        atom = rng.choice(ATOMS)
        return atom if rng.random() < 0.7 else ("!", atom)
    operator = rng.choice(operators.split())
    count = 1 if operator in "!XFG" else 2
    return (operator, *(random_formula(rng, depth - 1, operators) for _ in range(count)))


def written(formula):
    if isinstance(formula, str):
        return f'"{formula}"'
    operator, *operands = formula
    if len(operands) == 1:
        return f"({operator} {written(operands[0])})"
    return f"({written(operands[0])} {operator} {written(operands[1])})"


def truths(formula, letters, following):
    """Whether the formula holds at each position. `following` has the next one, or None where a path is cut off."""
    if isinstance(formula, str):
        return [formula in letter for letter in letters]
    operator, *operands = formula
    first, last = (truths(operand, letters, following) for operand in (operands[0], operands[-1]))
    pointwise = {
        "!": lambda p, _: not p,
        "&": lambda p, q: p and q,
        "|": lambda p, q: p or q,
        "=>": lambda p, q: q or not p,
        "<=>": lambda p, q: p == q,
    }
    if operator in pointwise:
        return list(map(pointwise[operator], first, last))
    if operator == "X":
        return [after is not None and first[after] for after in following]
    unfolded = {
        "F": lambda p, q, later: q or later,
        "G": lambda p, q, later: q and later,
        "U": lambda p, q, later: q or (p and later),
        "W": lambda p, q, later: q or (p and later),
        "R": lambda p, q, later: q and (p or later),
    }[operator]
    values = [operator in "GWR"] * len(letters)  # from which the greatest or the least fixed point is reached
    for now in [*reversed(range(len(letters)))] * 2:
        values[now] = unfolded(first[now], last[now], following[now] is not None and values[following[now]])
    return values


class SmallChain:
    """A chain on 0, 1, 2 and so on. `weights` has a dictionary of whole numbers for each state."""

    def __init__(self, rng, weights):
        self.weights = weights
        self.kind = rng.choice(["dtmc", "ctmc"])
        self.letters = [{atom for atom in ATOMS if rng.random() < 0.5} for _ in weights]

    def model(self):
        commands = []
        for state, row in enumerate(self.weights):
            total = sum(row.values()) if self.kind == "dtmc" else 1
            commands.append(f"[] s={state} -> {' + '.join(f'{w}/{total} : (s_={t})' for t, w in row.items())};")
        labels = []
        for atom in ATOMS:
            tests = [f"s={state}" for state, letter in enumerate(self.letters) if atom in letter]
            labels.append(f'label "{atom}" = {" | ".join(tests) or "false"};')
        module = f"module m s : [0..{len(self.weights)}]; {' '.join(commands)} endmodule".replace("s_", "s'")
        return bluemoon.loads(f"{self.kind} {module} {' '.join(labels)} rewards true : s+1; endrewards")

    def holds_on(self, formula, path, loop):
        """Whether it holds on the path that goes on at the position `loop` after its end, or is cut off for None."""
        return truths(formula, [self.letters[state] for state in path], [*range(1, len(path)), loop])[0]

    def lassos(self):
        """Each path up to its first repeated state, with the position of that and the path's probability."""
        pending = [([0], Fraction(1))]
        while pending:
            path, chance = pending.pop()
            row = self.weights[path[-1]]
            for target, weight in row.items():
                share = chance * Fraction(weight, sum(row.values()))
                if target in path:
                    yield path, path.index(target), share
                else:
                    pending.append(([*path, target], share))

    def all_lassos(self, longest):
        paths = [[0]]
        for _ in range(longest):
            for path in paths:
                yield from ((path, at) for at, state in enumerate(path) if state in self.weights[path[-1]])
            paths = [[*path, target] for path in paths for target in self.weights[path[-1]]]

    def long_lasso(self, rng):
        """A random path whose loop is so long that it shows all that its bottom component does."""
        path = [0]
        while len(path) < 260 or path[-1] not in path[60:100]:
            row = self.weights[path[-1]]
            path += rng.choices(list(row), row.values())
        return path[:-1], path.index(path[-1], 60)


def chain_of_few_paths(rng):
    """Its choices only lead onwards, into cycles without a choice. Some are as unlikely as 1e-9."""
    size = rng.randint(4, 7)
    weights = []
    for state in range(size):
        targets = rng.sample(range(state + 1, size + 6), rng.randint(1, 3))
        weights.append({target: rng.choice([1, 2, 3, 10**9]) for target in targets})
    weights += [{size + offset: 1} for offset in (0, 2, 1, 4, 5, 3)]
    return SmallChain(rng, weights)


def chain_with_cycles(rng):
    size = rng.randint(3, 4)
    rows = [
        {target: rng.randint(2, 3) for target in rng.sample(range(size), rng.choice([1, 2, 2]))} for _ in range(size)
    ]
    return SmallChain(rng, rows)


def seeded(name, seed):
    return random.Random(f"{name} {seed}")
