"""How a model and a chain show themselves in a notebook."""

from collections.abc import Sequence

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.findings import LARGEST_GRAPH
from bluemoon.model.checked import HIDDEN, CheckedModel, Variable
from bluemoon.model.expressions import Type
from bluemoon.report.drawings import data_url, figure_of_chain
from bluemoon.report.summary import templates
from bluemoon.support.formatting import assignments
from bluemoon.values import CommunicatingClass

_MOST_LISTED = 12  # items of one row, which fit on a line or two
_KINDS = {"dtmc": "DTMC", "ctmc": "CTMC", "iosa": "Stochastic automaton"}


def model_html(model: CheckedModel, chain: ExplicitChain | None) -> str:
    """A table of what a model declares, and the graph of its `chain` if that is given and small."""
    facts = {
        "Variables": _listed([_declared(variable) for variable in model.variables if variable.module != HIDDEN]),
        "Constants": assignments(model.constants),
        "Clocks": _listed([timer.name for timer in model.automaton.timers]) if model.automaton else "",
        "Labels": _listed([f'"{name}"' for name in model.labels]),
        "Rewards": _listed([f'"{rewards.name}"' if rewards.name else "unnamed" for rewards in model.rewards]),
    }
    return _rendered(_KINDS[model.kind], facts, chain)


def chain_html(chain: ExplicitChain, classes: Sequence[CommunicatingClass]) -> str:
    """A table of a chain's classes and absorbing states, and its graph if it is small."""
    closed = [one for one in classes if one.closed]
    transient = [one for one in classes if not one.closed]
    absorbing = np.flatnonzero(chain.leaving == 0).tolist()

    def listed_classes(some: Sequence[CommunicatingClass]) -> str:
        return _listed([_described(one, chain) for one in some[:_MOST_LISTED]], len(some), "; ")

    facts = {
        "Closed classes": listed_classes(closed),
        "Transient classes": listed_classes(transient),
        "Absorbing states": _listed(list(map(chain.describe, absorbing[:_MOST_LISTED])), len(absorbing)) or "none",
    }
    title = f"{_KINDS[chain.model.kind]} of {chain.size:,} states and {chain.matrix.nnz:,} transitions"
    return _rendered(title, facts, chain)


def _rendered(title: str, facts: dict[str, str], chain: ExplicitChain | None) -> str:
    image = data_url(figure_of_chain(chain)) if chain and chain.size <= LARGEST_GRAPH else None
    given = {name: text for name, text in facts.items() if text}
    return templates().get_template("facts.html").render(title=title, facts=given, image=image)


def _declared(variable: Variable) -> str:
    if variable.type is Type.BOOL or not variable.bounded:
        return f"{variable.name} : {variable.type}"
    return f"{variable.name} : [{variable.low}..{variable.high}]"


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
    shown = items[:_MOST_LISTED]
    others = (len(items) if count is None else count) - len(shown)
    return separator.join(shown) + (f" and {others:,} more" if others else "")
