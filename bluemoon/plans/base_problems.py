"""What all problems of one quantity share on the fly: the machine code, the importance function and the features."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.model_problem import ModelProblem, Scouting
from bluemoon.importance.compositional import Composer
from bluemoon.importance.surrogate import surrogate_importance
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, literal
from bluemoon.model.slicing import sliced, sliced_automaton
from bluemoon.options import Settings
from bluemoon.scouting.features import Features, features_of
from bluemoon.simulation.model_walker import rules_for
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor

# A fault tree fails by many combinations of rare failures, which a sketch sees at once and learning only one by one.
_LARGEST_SKETCHED_TREE = 150  # variables, whose sketch takes some seconds


@dataclass(frozen=True)
class BaseProblems:
    """Makes problems whose runs start at the `origin`, and as yet neither end nor gain."""

    model: CheckedModel
    compiled: Callable[[], SuccessorFunction]  # gives the code of the whole model
    origin: np.ndarray
    ifun: Expression | None
    settings: Settings
    is_reward: bool  # whether the question asks for one
    monitor: Monitor

    def aimed_at(
        self, goal: Expression, formulas: list[Expression] | None, safe: Expression | None = None
    ) -> ModelProblem:
        """The base problem for a `goal`, which runs may have to reach through `safe` states.

        Given the further `formulas` that its problems read, the variables that bear on none of them are left out.
        """
        model = self.model
        surrogate = None
        if model.automaton and self.settings.strategy == "auto":
            surrogate = surrogate_importance(model, goal, safe, self.monitor)
        importance = surrogate or self._importance(goal)

        read = None
        if formulas is not None and not self.settings.whole_runs:
            read = [goal, *formulas] if surrogate else [goal, *formulas, importance]
        function: SuccessorFunction | Clockwork
        if model.automaton:
            automaton = sliced_automaton(model, read) if read else model
            function = Clockwork(automaton, self._start, self.monitor)
            features = self._features_of_automaton(function, goal, formulas or []) if read else None
        else:
            function = self._function(read)
            features = self._features(function, goal, formulas or [])

        can_learn = self.settings.allows_particles and not model.automaton
        is_modest_tree = model.tree is not None and len(model.variables) <= _LARGEST_SKETCHED_TREE
        return ModelProblem(
            function=function,
            origin=function.start if isinstance(function, Clockwork) else self.origin,
            importance=importance,
            rules=rules_for(model),
            form=Form.SUM,
            automatic=("sweeps",) if surrogate else ("comp",),
            features=features,
            goal=goal,
            scouting=Scouting.BRIEF if can_learn and not is_modest_tree else Scouting.THOROUGH,
        )

    @property
    def _start(self) -> list[int]:
        """The value of each variable at the origin."""
        return Layout(self.model.variables).numbers(self.origin)

    def _importance(self, goal: Expression) -> Expression:
        """The compositional importance function, or the user's, or else a flat one."""
        settings = self.settings
        if settings.strategy in ("auto", "comp"):
            return Composer(self.model, self._start, self.monitor).importance(goal, settings.compose, settings.post)
        return self.ifun or literal(0, goal.place)

    def _function(self, read: list[Expression] | None) -> SuccessorFunction:
        """The code of as much of the model as bears on what is `read`, or of all of it."""
        less = sliced(self.model, read) if read else self.model
        if less is self.model:
            return self.compiled()
        return SuccessorFunction(less, Layout(less.variables))

    def _features(self, function: SuccessorFunction, goal: Expression, formulas: list[Expression]) -> Features | None:
        """The features for a sketch. PRISM's plain sampling needs one only to check a reward."""
        if self.settings.whole_runs and not self.is_reward:
            return None
        return features_of(function.model, self._start, goal, formulas, self.monitor)

    def _features_of_automaton(self, clockwork: Clockwork, goal: Expression, formulas: list[Expression]) -> Features:
        """The ages of the clocks, and then the features that the automaton would have as a Markov chain."""
        start = clockwork.layout.numbers(clockwork.start)
        features = features_of(clockwork.encoding.rated, start, goal, formulas, self.monitor)
        for_cells = Features(features.level, features.others, features.fewer, features.leading, features.sizes)
        return for_cells.behind(clockwork.encoding.ages())
