"""Problems whose runs gain nothing and just go on in time, to see how a model usually behaves."""

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.clocks.moments import LATEST
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import Place, Source
from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.model.expressions import literal
from bluemoon.model.quantities import Window
from bluemoon.simulation.model_walker import rules_for
from bluemoon.statistics.intervals import Form


def runs_on_chain(chain: ExplicitChain, origin: int, time: float) -> ChainProblem:
    """Runs from the state `origin` that last up to this `time`."""
    passage = FirstPassage.of(chain, origin, terminal=np.zeros(chain.size, np.bool_), rare=np.zeros(chain.size))
    return ChainProblem(passage.timed(Window(0, min(time, LATEST))), Form.SUM, ifun=None)


def runs_on_model(function: SuccessorFunction | Clockwork, origin: np.ndarray, time: float) -> ModelProblem:
    """The same on the fly. An automaton has only one state to start in, so it ignores the `origin`."""
    rules = rules_for(function.model, Window(0, min(time, LATEST)))
    return ModelProblem(
        function=function,
        origin=function.start if isinstance(function, Clockwork) else origin,
        importance=literal(0, Place(Source.of("", ""), 0)),
        rules=rules._replace(may_be_cut=True),
        form=Form.SUM,
    )
