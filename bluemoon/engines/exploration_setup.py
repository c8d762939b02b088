"""What the guided engine can answer, and how it gets an exploration ready."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import has_negative_item
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.engines.backend import Backend
from bluemoon.engines.choice import Fallback
from bluemoon.engines.solving import expression_of
from bluemoon.engines.steering import Steering
from bluemoon.errors import Error, LimitError, Place, PropertyError
from bluemoon.guided.guidance import guidance_for
from bluemoon.guided.region import Region
from bluemoon.guided.rounds import Exploration
from bluemoon.model.expressions import Expression, Literal, Measure, walk
from bluemoon.model.quantities import RewardAt, RewardUpTo, Until
from bluemoon.model.questions import Question, kind_of
from bluemoon.model.slicing import sliced
from bluemoon.support.monitor import Monitor, Remark
from bluemoon.support.resources import available_memory

_SHARE_OF_MEMORY = 0.75  # the rest is for Python, and for arrays while they grow

Explorable = Until | RewardAt | RewardUpTo


@dataclass(frozen=True)
class Explorer:
    """Sets up the explorations of one model. It has a `fallback` unless the user asked for this engine."""

    backend: Backend
    steering: Steering
    fallback: Fallback | None
    monitor: Monitor

    def explorable(self, question: Question | Expression) -> tuple[Question, Explorable]:
        """The question and its quantity, if an exploration can answer it. Otherwise this raises an error."""
        expression = expression_of(question)
        operators = [node.operator for node in walk(expression) if isinstance(node, Measure)]
        kind = kind_of(expression)
        if "S" in operators or kind == "ss":
            estimable_as = ("ss",) if isinstance(question, Question) else ()
            raise self.refusal("cannot find a steady state", expression.place, estimable_as)

        is_estimable = False
        if isinstance(question, Question):
            quantity = question.quantity
            is_alone = len(operators) == 1 and not question.is_nested
            if is_alone and isinstance(quantity, Until):
                return question, quantity
            if is_alone and isinstance(quantity, RewardAt | RewardUpTo) and quantity.time < math.inf:
                if has_negative_item(quantity.rewards, self.backend.model):
                    raise self.refusal("cannot bound negative rewards", expression.place, ("tr",))
                return question, quantity
            is_estimable = bool(kind) and len(operators) == (2 if question.divisor else 1)
        limit = "answers only one P operator without nested ones, or one R with I=t or C<=t"
        raise self.refusal(limit, expression.place, ("tr",) if is_estimable else ())

    def refusal(self, limit: str, place: Place | None, estimable_as: tuple[str, ...] = ()) -> Error:
        """The error for something that guided exploration cannot do, but these kinds of estimate may."""
        message = f"guided exploration {limit}"
        error: Error
        if not self.fallback:
            error = PropertyError(message, place)
        elif self.fallback.may_fit:
            reason = f"{self.fallback.reason}, so only the engine 'explicit' would go on building it"
            error = LimitError(f"{reason}; {message}", place)
        else:
            error = LimitError(f"{self.fallback.reason}; {message}", place)
        error._estimable_as = estimable_as
        return error

    def starts(self, origin: Expression | None) -> np.ndarray:
        """The values of the variables in each initial state, or in each state where `origin` holds."""
        model = self.backend.model
        if model.automaton or not self.backend.has_commands:
            message = "guided exploration needs a DTMC or a CTMC that is written in PRISM's language or in JANI"
            raise PropertyError(message)
        layout = Layout(model.variables)
        return layout.unpack(initial_states(model, layout, self.monitor, origin))

    def exploration(self, path: Until, starts: np.ndarray) -> Exploration:
        """An exploration for the probability of this path, which has not yet begun."""
        monitor = self.monitor
        steering = self.steering
        if self.fallback:
            monitor.warn(Remark(f"{self.fallback.reason}, so only the states that matter are explored"))
        memory = _SHARE_OF_MEMORY * available_memory()
        model = self.backend.model
        compiled: Callable[[Layout], SuccessorFunction] = partial(self.backend.successors, monitor)
        needs_all_variables = steering.guide or isinstance(path.goal, Literal)
        if not needs_all_variables:
            read = [path.safe, path.goal, steering.ifun] if steering.ifun else [path.safe, path.goal]
            less = sliced(model, read)
            if less is not model:
                model = less
                compiled = partial(SuccessorFunction, less)

        with monitor.stage("importance"):
            guidance = guidance_for(model, path, starts[0].tolist(), steering.ifun, steering.guide, monitor)
        with monitor.stage("build"):
            region = Region(
                model=model,
                compiled=compiled,
                path=path,
                starts=starts,
                guidance=guidance,
                memory=memory,
                monitor=monitor,
            )
        return Exploration(
            region=region,
            path=path,
            tolerance=steering.guided_tolerance,
            delta=steering.delta,
            memory=memory,
            monitor=monitor,
        )
