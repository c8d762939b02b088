"""Choosing the properties that a run answers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bluemoon.api.model import Model
from bluemoon.cli.console import Console
from bluemoon.cli.inputs import Inputs
from bluemoon.cli.request import Request
from bluemoon.cli.tasks import Action
from bluemoon.errors import OptionError, PropertyError
from bluemoon.languages.properties import Property
from bluemoon.model.expressions import INT_MAX
from bluemoon.model.fault_tree import TIME_REWARDS
from bluemoon.model.questions import kind_of, query_from_labels
from bluemoon.values import Scalar

_KINDS_IN_WORDS = {"tr": "transient property (P, or R other than R [S])", "ss": "steady-state property (S or R [S])"}


class Query(NamedTuple):
    """A property to answer, and its `position` among all that are declared."""

    position: int
    property: Property
    may_be_explained: bool = True


def queries_of(
    model: Model, constants: Mapping[str, Scalar], request: Request, inputs: Inputs, console: Console
) -> list[Query]:
    """The properties to answer on this model, with these values for their own constants."""
    properties = inputs.properties(model, constants)
    selected = [Query(position, properties[position]) for position in inputs.selected]
    if request.mission is not None:
        selected = _of_mission(model, request.mission)
    kind = request.task.rarevent
    if selected and kind:
        return _estimable_among(selected, kind, console, are_named=bool(request.selection))
    if selected:
        return selected
    needs_property = request.draws_samples or request.explain
    if model._checked.tree and needs_property and kind != "ss":
        raise OptionError("a fault tree needs a property, or --mission with the time that it has to last")
    if kind:
        from_labels = query_from_labels(model._checked, kind)
        return [Query(position=0, property=model._property(from_labels))]
    _refuse_if_property_is_needed(request)
    return []


def _of_mission(model: Model, time: float) -> list[Query]:
    """The usual questions about a fault tree. The mean time has the causes of the first, and is not explained again."""
    tree = model._checked.tree
    if not tree:
        raise OptionError("--mission is for fault trees; for this model, give a property such as P=? [ F<=T ... ]")
    if time.is_integer() and time <= INT_MAX:
        written_time = f"{time:.0f}"
    else:
        written_time = repr(time)
    unreliability = model._property(f'"unreliability": P=? [ F<={written_time} "failed" ]')
    mean_time = model._property(f'"MTTF": R{{"{TIME_REWARDS}"}}=? [ F "failed" ]')
    queries = [Query(position=0, property=unreliability), Query(position=1, property=mean_time, may_be_explained=False)]
    if tree.has_repair:
        unavailability = model._property('"unavailability": S=? [ "failed" ]')
        queries.append(Query(position=2, property=unavailability))
    return queries


def _refuse_if_property_is_needed(request: Request) -> None:
    if request.task.action is Action.SIMULATE:
        raise PropertyError("-sim needs a property")
    if request.task.explores and not (request.distributions or request.exported):
        raise OptionError("guided exploration needs a property, or -tr")
    if request.explain:
        raise OptionError("--explain needs a property to explain")


def _estimable_among(queries: Sequence[Query], kind: str, console: Console, *, are_named: bool) -> list[Query]:
    """The queries of the kind "tr" or "ss". The others are skipped with a note, and having none is an error.

    If they `are_named` by -prop, one that bluemoon does not support is kept too, so that the user learns why.
    """
    estimable = []
    for query in queries:
        is_of_kind = kind_of(query.property._expression) == kind
        is_unsupported = query.property._refusal is not None
        if is_of_kind or (is_unsupported and are_named):
            estimable.append(query)
        else:
            console.complain("Note", f"skipping {query.property.text}, which is no {_KINDS_IN_WORDS[kind]}")
    if not estimable:
        raise PropertyError(f"--rarevent {kind} found no {_KINDS_IN_WORDS[kind]} to estimate{_remedy_for(queries)}")
    return estimable


def _remedy_for(skipped: Sequence[Query]) -> str:
    """A clause with the option that would estimate one of these queries, or nothing if none would."""
    for query in skipped:
        kind = kind_of(query.property._expression)
        if kind:
            return f"; use --rarevent {kind}"
    return ""
