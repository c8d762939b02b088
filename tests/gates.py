"""A plain simulator of fault trees, gate by gate, and random trees to try it on. It shares nothing with the package."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

SPARE = "wsp"
GATES = ("and", "or", "vot2", "pand", "pand<", "por", "por<", SPARE)


class Tree(NamedTuple):
    """`gates` maps names to a kind and inputs, each after its inputs. `others` are the lines without an output."""

    events: dict
    gates: dict
    others: list

    @property
    def top(self):
        return list(self.gates)[-1]

    def text(self):
        lines = [f"toplevel {self.top};"]
        lines += [f"{name} {kind} {' '.join(inputs)};" for name, (kind, inputs) in self.gates.items()]
        lines += [f"X{number} {kind} {' '.join(inputs)};" for number, (kind, inputs) in enumerate(self.others)]
        lines += [f"{name} {' '.join(f'{k}={v}' for k, v in keys.items())};" for name, keys in self.events.items()]
        return "\n".join(lines)


def random_tree(generator, repair=False):
    events = {}
    for number in range(generator.randint(3, 6)):
        keys = {"lambda": generator.choice([0.3, 0.7, 1.5]), "dorm": generator.choice([0, 0.4, 1])}
        if generator.random() < 0.2:
            keys["phases"] = 2
        if repair and generator.random() < 0.3:
            keys["repair"] = 2
        elif not repair and generator.random() < 0.1:
            keys = {"prob": 0.3}
        events[f"e{number}"] = keys
    gates = {}
    unused = list(events)
    primaries = set()
    for number in range(generator.randint(2, 4)):
        kind = generator.choice([kind for kind in (*GATES, SPARE) if not (repair and "por" in kind)])
        # Spares are events, or one gate over events of its own, so that the meaning is the same in every tool.
        pool = list(events) if kind == SPARE else [*events, *gates]
        inputs = generator.sample(pool, generator.randint(2, 3))
        if kind == SPARE and inputs[0] in primaries:
            kind = "and"
        primaries.update(inputs[:1] if kind == SPARE else ())
        gates[f"g{number}"] = kind, inputs
        unused = [name for name in unused if name not in inputs] + [f"g{number}"]
    gates["top"] = generator.choice(["and", "or", "vot2"] if len(unused) > 1 else ["or"]), unused
    others = []
    if repair and generator.random() < 0.7:
        inspected = list(events) if generator.random() < 0.6 else generator.sample(list(events), 2)
        for name in inspected:
            events[name]["interval"] = generator.choice([1, 1, 1, events[name].get("phases", 1)])
            if generator.random() < 0.8:
                events[name].pop("repair", None)
        others.append((generator.choice(["1insp2", "2insp3"]), inspected))
    for _ in range(0 if repair else generator.randint(0, 2)):
        kind = generator.choice(["fdep", "fdep", "pdep=0.4", "seq", "mutex"])
        first = generator.choice([*events, *gates][:-1])
        rest = generator.sample([name for name in events if name != first], generator.randint(1, 2))
        others.append((kind, [first, *rest]))
    return Tree(events, gates, others)


class Simulator:
    """A state is a dict, whose missing entries are 0. With `backwards`, dependents fail in the opposite order."""

    def __init__(self, tree, backwards=False):
        self.tree = tree
        self.direction = -1 if backwards else 1

    def chances(self, time):
        """The probabilities that the top has failed by a time, and that it is failed then."""
        start = self.start()
        numbers = {}
        states = []

        def number_of(state):
            key = frozenset(item for item in state.items() if item[1])
            if key not in numbers:
                numbers[key] = len(states)
                states.append(state)
            return numbers[key]

        first = [(chance, number_of(state)) for chance, state in start]
        moves = [(rate, source, number_of(to)) for source, state in enumerate(states) for rate, to in self.moves(state)]
        size = len(states)
        rates, sources, targets = zip(*moves, (0.0, 0, 0), strict=True)
        matrix = sparse.csr_array((rates, (sources, targets)), shape=(size, size))
        generator = matrix - sparse.diags_array(matrix.sum(axis=1))
        is_down = np.array([bool(state["failed", self.tree.top]) for state in states])
        initial = np.bincount([number for _, number in first], [chance for chance, _ in first], size)
        absorbing = sparse.diags_array(1.0 * ~is_down) @ generator
        return [expm_multiply(each.T * time, initial)[is_down].sum() for each in (absorbing, generator)]

    def start(self):
        return self.settled(defaultdict(int))

    def moves(self, state):
        tree = self.tree
        inspected = {name for kind, inputs in tree.others if "insp" in kind for name in inputs}
        for name, keys in tree.events.items():
            if "lambda" in keys and not state["failed", name]:
                rate = keys["lambda"] * (1 if self.is_active(state, name) else keys["dorm"])
                failed = self.risen(state, {("failed", name): 1, ("stage", name): keys.get("phases", 1)})
                if rate and self.is_allowed(failed):
                    if state["stage", name] + 1 < keys.get("phases", 1):
                        yield rate, state | {("stage", name): state["stage", name] + 1}
                    else:
                        yield from ((rate * chance, after) for chance, after in self.settled(failed))
            if "repair" in keys and state["in repair" if name in inspected else "failed", name]:
                yield keys["repair"], self.risen(state, {(what, name): 0 for what in ("failed", "stage", "in repair")})
        for kind, inputs in tree.others:
            if "insp" in kind:
                stages, rate = map(int, kind.split("insp"))
                yield rate, self.inspected(state, inputs, stages)

    def inspected(self, state, names, stages):
        if state["inspection"] + 1 < stages:
            return state | {"inspection": state["inspection"] + 1}
        changes = {"inspection": 0}
        if any(state["stage", name] >= self.tree.events[name]["interval"] for name in names):
            for name in names:
                if "repair" not in self.tree.events[name]:
                    changes |= {("failed", name): 0, ("stage", name): 0}
                elif state["stage", name]:
                    changes["in repair", name] = 1
        return self.risen(state, changes)

    def is_active(self, state, name):
        users = [gate for gate, (kind, inputs) in self.tree.gates.items() if kind == SPARE and name in inputs]
        return not users or self.is_below(self.tree.top, name) or any(self.used_by(state, g) == name for g in users)

    def is_below(self, gate, name):
        kind, inputs = self.tree.gates.get(gate, (SPARE, ()))
        return gate == name or (kind != SPARE and any(self.is_below(other, name) for other in inputs))

    def used_by(self, state, gate):
        _, inputs = self.tree.gates[gate]
        return [*inputs, None][state["uses", gate]]

    def risen(self, before, changes):
        """Let a change rise through all gates in one step."""
        state = before | changes
        spare_gates = [name for name, (kind, _) in self.tree.gates.items() if kind == SPARE]
        for gate in spare_gates * len(spare_gates):
            taken = {self.used_by(state, other) for other in spare_gates if other != gate}
            _, inputs = self.tree.gates[gate]
            free = [at for at, name in enumerate(inputs) if not state["failed", name] and name not in taken]
            state["uses", gate] = min(free, default=len(inputs))
        for gate, (kind, inputs) in self.tree.gates.items():
            old = [before["failed", name] for name in inputs]
            new = [state["failed", name] for name in inputs]
            if kind == SPARE:
                failed = state["uses", gate] == len(inputs)
            elif "pand" in kind:
                count = min([before["count", gate], *(at for at, has in enumerate(new) if not has)])
                for _ in range(1 if kind == "pand<" else len(inputs)):
                    count += count < len(inputs) and new[count] and not old[count]
                state["count", gate] = count
                failed = count == len(inputs)
            elif "por" in kind:
                is_first = new[0] and not old[0] and not any((new if kind == "por<" else old)[1:])
                failed = before["failed", gate] or is_first
            else:
                failed = sum(new) >= {"or": 1, "vot2": 2, "and": len(inputs)}[kind]
            state["failed", gate] = int(failed)
        return state

    def is_allowed(self, state):
        for kind, inputs in self.tree.others:
            failed = [state["failed", name] for name in inputs]
            if kind == "mutex" and sum(failed) > 1:
                return False
            if kind == "seq" and any(later > earlier for earlier, later in itertools.pairwise(failed)):
                return False
        return True

    def settled(self, state, turn=0):
        """The states, with their chances, once all that takes no time has happened."""
        dependencies = [(n, kind, inputs) for n, (kind, inputs) in enumerate(self.tree.others) if "dep" in kind]
        links = [
            (number, float(kind.partition("=")[2] or 1), trigger, name)
            for number, kind, (trigger, *dependents) in dependencies
            for name in dependents
        ][:: self.direction]
        at_start = [(name, keys["prob"], None, name) for name, keys in self.tree.events.items() if "prob" in keys]
        turns = [*range(turn, len(links)), *range(turn)]  # they go round in the order of the file
        waiting = [(at + 1, links[at]) for at in turns] + [(0, link) for link in at_start[:: self.direction]]
        for next_turn, (coin, chance, trigger, name) in waiting:
            failed = self.risen(state, {("failed", name): 1})
            is_triggered = not trigger or state["failed", trigger]
            if not is_triggered or state["failed", name] or state["coin", coin] < 0 or not self.is_allowed(failed):
                continue
            if chance == 1 or state["coin", coin]:
                return self.settled(failed, next_turn)
            heads = self.settled(failed | {("coin", coin): 1}, next_turn)
            tails = self.settled(state | {("coin", coin): -1}, next_turn)
            return [(chance * p, after) for p, after in heads] + [((1 - chance) * p, after) for p, after in tails]
        return [(1.0, state)]


def unreliability(rate, time):
    return -math.expm1(-rate * time)
