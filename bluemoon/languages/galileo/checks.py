"""From a parsed fault tree to a checked model."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from bluemoon.errors import ModelError, Place
from bluemoon.languages import syntax
from bluemoon.languages.galileo.cascades import Cascades
from bluemoon.languages.galileo.doubts import doubts_about
from bluemoon.languages.galileo.elements import Kind
from bluemoon.languages.galileo.logic import Logic
from bluemoon.languages.galileo.state import TreeState
from bluemoon.languages.galileo.structure import Structure
from bluemoon.languages.galileo.translation import Translator
from bluemoon.languages.prism.checks import Domain, OpenModel
from bluemoon.languages.scope import Scope, require_unique, require_values, unset_constants
from bluemoon.languages.words import identifier
from bluemoon.model.activities import with_activities
from bluemoon.model.checked import BUILT_IN_LABELS, CheckedModel, RewardItem, RewardStructure, Variable, valuation_of
from bluemoon.model.expressions import Expression, Type, literal
from bluemoon.model.fault_tree import TIME_REWARDS, TOP_LABELS, FaultTree, TreeEvent, TreeGate
from bluemoon.model.operators import evaluate
from bluemoon.support.resources import collection_paused


def check_tree(document: syntax.Document, given: Mapping[str, object]) -> CheckedModel:
    """Check a parsed tree. `given` holds values for its parameters; names that it lacks are ignored."""
    start = Place(document.source, 0)
    if any(kind.keyword != "ctmc" for kind in document.all(syntax.ModelKind)):
        raise ModelError("a fault tree runs in continuous time, so it cannot be a DTMC", start)
    parameters = document.all(syntax.Constant)
    require_unique([parameter.name for parameter in parameters], "parameter")
    require_values(unset_constants(parameters, given))
    scope = Scope({})
    scope.define(parameters, (), given)

    with collection_paused():
        structure = Structure(document, scope)
        state = TreeState(structure, Logic(start), taken_names=scope.names)
        cascades = Cascades(state)
        activities = list(Translator(state, cascades).activities())
        if not state.variables:  # a state needs at least one
            state.new_variable("nothing_can_fail", start, high=1)
        time = RewardItem(start, action=None, guard=literal(True, start), value=literal(1.0, start))
        model = CheckedModel(
            kind="ctmc",
            variables=_initialised(state),
            names={**scope.names, **state.readings},
            labels=_labels(state),
            rewards=(RewardStructure(TIME_REWARDS, (time,)),),
            constants={name: evaluate(value) for name, value in scope.names.items()},
            warnings=(*structure.warnings, *doubts_about(state, cascades)),
            tree=_outline(state),
        )
        return with_activities(model, activities)


def open_tree(document: syntax.Document, given: Mapping[str, object]) -> OpenModel:
    """Check a tree that is to be written out. Its parameters need values, which take their places."""
    model = check_tree(document, given)
    place = Place(document.source, 0)
    if model.automaton:
        raise ModelError("a tree can be exported as JANI only if all its delays are exponential, with no prob", place)
    domains = [_domain_of(variable, place) for variable in model.variables]
    # A formula for each gate keeps the file in proportion to the tree, where gates are shared.
    taken = {*model.names, *model.labels}
    formulas = {identifier(f"{name}_failed", taken): formula for name, formula in model.labels.items()}
    variables = {variable.name: model.names[variable.name] for variable in model.variables}
    return OpenModel(replace(model, names=variables | formulas), constants={}, domains=domains)


def _domain_of(variable: Variable, place: Place) -> Domain:
    """A variable's bounds and initial value, as expressions. A bool has no bounds."""
    initial = literal(variable.typed(variable.initial), place)
    if variable.type is Type.BOOL:
        return Domain((), initial)
    bounds = tuple(literal(bound, place) for bound in variable.bounds)
    return Domain(bounds, initial)


def _initialised(state: TreeState) -> tuple[Variable, ...]:
    """The variables with their initial values. These are 0, but for the flags of modules in use from the start."""
    variables = list(state.variables)
    values = valuation_of(variables, [0] * len(variables))
    for flag, condition in state.woken.values():
        values[flag.variable] = evaluate(condition, values)
        variables[flag.variable] = replace(variables[flag.variable], initial=int(values[flag.variable]))
    return tuple(variables)


def _labels(state: TreeState) -> dict[str, Expression]:
    """A label for the failure of each element. One whose name is reserved gets a warning instead."""
    structure = state.structure
    labels = dict.fromkeys(TOP_LABELS, state.failed[structure.top])
    for name in (*structure.gates, *structure.events):
        is_reserved = name in TOP_LABELS or name in BUILT_IN_LABELS
        if not is_reserved:
            labels[name] = state.failed[name]
        elif name != structure.top or name in BUILT_IN_LABELS:
            structure.warnings.append(f'the label "{name}" has a meaning of its own, so it is not that of the element')
    return labels


def _outline(state: TreeState) -> FaultTree:
    """What explanations and drawings need to know of the tree."""
    structure = state.structure
    triggers = defaultdict[str, list[str]](list)
    for dependency in structure.of_kind(Kind.DEPENDENCY):
        trigger, *dependents = dependency.inputs
        for dependent in dependents:
            triggers[dependent].append(trigger)
    gates = {name: TreeGate(kind=gate.written, inputs=tuple(gate.inputs)) for name, gate in structure.gates.items()}
    events = {}
    for name, wear in state.wear.items():
        events[name] = TreeEvent(variable=wear.variable, value=structure.events[name].stages)
    return FaultTree(
        top=structure.top,
        failure=state.failed[structure.top],
        gates=gates,
        events=events,
        triggers=dict(triggers),
        has_repair=bool(structure.repaired),
    )
