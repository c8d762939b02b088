"""Random models, each with its chain worked out in plain Python and exact arithmetic."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple


def transitions_of(chain):
    """The weights of a built chain, by the valuations of source and target."""
    states, entries = list(map(tuple, chain.states.tolist())), chain.matrix.tocoo()
    return {(states[i], states[j]): w for i, j, w in zip(entries.row, entries.col, entries.data.tolist(), strict=True)}


class Term(NamedTuple):
    text: str
    value: Callable


class Command(NamedTuple):
    action: str
    guard: Term
    updates: list  # of (weight, {variable: new value})


class RandomModel:
    """Each variable takes three values. With `wide`, their declared ranges are so large that a state needs words."""

    def __init__(self, random, kind, modules, commands, actions, wide=False):
        self.random, self.kind, self.wide = random, kind, wide
        self.lows = [random.randint(-3, 3) for _ in range(modules)]
        self.modules = [[self._command(m, random.choice(actions)) for _ in range(commands)] for m in range(modules)]

    def _offset(self):
        variable = self.random.randrange(len(self.lows))
        low = self.lows[variable]
        return Term(f"(v{variable}-{low})", lambda state: state[variable] - low)

    def _guard(self):
        a, b, variable = self._offset(), self._offset(), self.random.randrange(len(self.lows))
        constant = self.lows[variable] + self.random.randint(-1, 3)
        return self.random.choice(
            [
                Term("true", lambda s: True),
                Term(f"v{variable}={constant}", lambda s: s[variable] == constant),
                Term(f"{a.text}>0 & {constant}=v{variable}", lambda s: a.value(s) > 0 and s[variable] == constant),
                Term(f"v{variable}={constant} | {a.text}=1", lambda s: s[variable] == constant or a.value(s) == 1),
                Term(f"{a.text}<={b.text}", lambda s: a.value(s) <= b.value(s)),
            ]
        )

    def _command(self, module, action):
        def change():
            a, shift, low = self._offset(), self.random.randint(1, 3), self.lows[module]
            new = Term(f"{low}+mod({a.text}+{shift},3)", lambda s: low + (a.value(s) + shift) % 3)
            return {module: new} if self.random.random() < 0.9 else {}

        a, total = self._offset(), 1 if self.kind == "dtmc" else self.random.randint(1, 5)
        share = Term(f"{a.text}/3", lambda s: Fraction(a.value(s), 3))
        rest = Term(f"{total}-{share.text}", lambda s: total - share.value(s))
        weights = self.random.choice([[Term(str(total), lambda s: Fraction(total))], [share, rest]])
        return Command(action, self._guard(), [(weight, change()) for weight in weights])

    @property
    def text(self):
        def written(weight, changes):
            return f"{weight.text}:" + ("&".join(f"(v{v}'={new.text})" for v, new in changes.items()) or "true")

        lines, margin = [self.kind], 2**29 * self.wide
        for number, (low, commands) in enumerate(zip(self.lows, self.modules, strict=True)):
            lines.append(f"module m{number} v{number}:[{low - margin}..{low + 2 + margin}] init {low};")
            lines += [f"[{c.action}] {c.guard.text} -> {' + '.join(written(*u) for u in c.updates)};" for c in commands]
            lines.append("endmodule")
        return "\n".join(lines)

    def _choices(self, state):
        for action in {command.action for module in self.modules for command in module}:
            alphabets = [[c for c in module if c.action == action] for module in self.modules]
            enabled = [[c for c in commands if c.guard.value(state)] for commands in alphabets if commands]
            yield from itertools.product(*enabled) if action else ((c,) for commands in enabled for c in commands)

    def transitions(self):
        weights, found = defaultdict(Fraction), [tuple(self.lows)]
        for state in found:
            choices = list(self._choices(state))
            if not choices:
                weights[state, state] = Fraction(1)
            for updates in (u for choice in choices for u in itertools.product(*(c.updates for c in choice))):
                if weight := math.prod(weight.value(state) for weight, _ in updates):
                    changed = {v: new.value(state) for _, changes in updates for v, new in changes.items()}
                    target = tuple(changed.get(variable, old) for variable, old in enumerate(state))
                    weights[state, target] += weight / (len(choices) if self.kind == "dtmc" else 1)
                    if target not in found:
                        found.append(target)
        return {pair: float(weight) for pair, weight in weights.items()}
