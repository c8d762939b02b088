"""How a model and a chain show themselves in a notebook."""

from collections.abc import Sequence

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.findings import LARGEST_GRAPH
from bluemoon.model.checked import HIDDEN, CheckedModel, RewardStructure, Variable
from bluemoon.model.expressions import Type
from bluemoon.report.drawings import data_url, figure_of_chain
from bluemoon.report.summary import templates
from bluemoon.support.formatting import assignments
from bluemoon.values import CommunicatingClass

_MOST_LISTED = 12  # items of one row, which fit on a line or two
_KINDS = {"dtmc": "DTMC", "ctmc": "CTMC", "iosa": "Stochastic automaton"}


def model_html(model: CheckedModel, chain: ExplicitChain | None) -> str:
    """A table of what a model declares, and the graph of its `chain` if that is given and small."""
    variables = [_declared(variable) for variable in model.variables if variable.module != HIDDEN]
    timers = model.automaton.timers if model.automaton else ()
    facts = {
        "Variables": _listed(variables),
        "Constants": assignments(model.constants),
        "Clocks": _listed([timer.name for timer in timers]),
        "Labels": _listed([f'"{name}"' for name in model.labels]),
        "Rewards": _listed([_name_of(rewards) for rewards in model.rewards]),
    }
    return _rendered(_KINDS[model.kind], facts, chain)


def chain_html(chain: ExplicitChain, classes: Sequence[CommunicatingClass]) -> str:
    """A table of a chain's classes and absorbing states, and its graph if it is small."""
    closed = [one for one in classes if one.closed]
    transient = [one for one in classes if not one.closed]
    absorbing = np.flatnonzero(chain.leaving == 0).tolist()
    first_absorbing = [chain.describe(state) for state in absorbing[:_MOST_LISTED]]
    facts = {
        "Closed classes": _listed_classes(closed, chain),
        "Transient classes": _listed_classes(transient, chain),
        "Absorbing states": _listed(first_absorbing, count=len(absorbing)) or "none",
    }
    title = f"{_KINDS[chain.model.kind]} of {chain.size:,} states and {chain.matrix.nnz:,} transitions"
    return _rendered(title, facts, chain)


def _rendered(title: str, facts: dict[str, str], chain: ExplicitChain | None) -> str:
    """The HTML of those facts that are not empty, with the graph of the chain if it is small."""
    image = None
    if chain and chain.size <= LARGEST_GRAPH:
        image = data_url(figure_of_chain(chain))
    given = {name: text for name, text in facts.items() if text}
    return templates().get_template("facts.html").render(title=title, facts=given, image=image)


def _name_of(rewards: RewardStructure) -> str:
    return f'"{rewards.name}"' if rewards.name else "unnamed"


def _declared(variable: Variable) -> str:
    """A variable with its type or its range, as in a declaration."""
    if variable.type is Type.BOOL or not variable.bounded:
        return f"{variable.name} : {variable.type}"
    return f"{variable.name} : [{variable.low}..{variable.high}]"


def _listed_classes(classes: Sequence[CommunicatingClass], chain: ExplicitChain) -> str:
    first_few = [_described(one, chain) for one in classes[:_MOST_LISTED]]
    return _listed(first_few, count=len(classes), separator="; ")


def _described(one: CommunicatingClass, chain: ExplicitChain) -> str:
    """A class by its states or by their number, with its period if that is more than 1."""
    if len(one.states) > _MOST_LISTED // 2:
        states = f"{len(one.states):,} states"
    else:
        states = " ".join(map(chain.describe, one.states))
    if one.period and one.period > 1:
        return f"{states} with period {one.period}"
    return states


def _listed(items: Sequence[str], count: int | None = None, separator: str = ", ") -> str:
    """The first few items, and how many more there are. `count` is the number of all, if those are not all given."""
    if count is None:
        count = len(items)
    shown = items[:_MOST_LISTED]
    text = separator.join(shown)
    others = count - len(shown)
    if others:
        text += f" and {others:,} more"
    return text
