"""Which engine answers a question.

Each public function is one of the tables in docs/architecture.md: the first row that applies decides.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from bluemoon.chains.builder import ChainTooLarge
from bluemoon.chains.size_estimate import SizeEstimate, may_be_infinite
from bluemoon.engines.backend import Backend
from bluemoon.errors import PropertyError
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Next, Probability, Reward
from bluemoon.model.questions import Question
from bluemoon.model.slicing import sliced_for
from bluemoon.options import CHAIN_STRATEGIES, Settings
from bluemoon.support.monitor import Monitor, Remark, SlowSolving

TOO_LARGE = "the chain has over a million states or ten million transitions"
_MOST_STATES = 10**6  # a larger chain takes longer to build than to simulate without
_MOST_TRANSITIONS = 10**7  # the same
_MOST_FORESEEN = 3 * _MOST_STATES  # a chain that is nearly built can still look three times as large as it is
_DENSE = 32  # transitions for each state. Such a chain is slow to prepare for sampling, and its steps are no cheaper
_MOST_DENSE_TRANSITIONS = 2 * 10**6  # which take about a second to prepare
_TELLING_TRANSITIONS = 10**5  # fewer may all belong to a few first states, which are unlike the rest
_SMALL = 2**15  # states, which are built and solved in less time than it takes to start
_SMALL_TREE = 1000  # states. The parts of a larger tree are solved before its machine code would be ready
_VAST = 10**7  # states, which take so long that a brief exploration is worth a try
_TELLING_SHARE = 1 / 8  # of the memory. Once a chain has filled that, its growth is known well enough to give it up
_HOPELESS_EXCESS = 30  # times the memory, which is beyond any error of that estimate


class Fallback(NamedTuple):
    """The `reason` why the chain is not solved whole. The engine `explicit` would go on with it if it `may_fit`."""

    reason: str
    may_fit: bool = True


class ExactEngine(NamedTuple):
    """An engine for exact values, with a `fallback` if it is `guided` although the user did not ask for that."""

    name: Literal["explicit", "guided", "guided if quick", "modular"]
    fallback: Fallback | None = None


EXPLICIT = ExactEngine("explicit")
MODULAR = ExactEngine("modular")


def has_no_plain_chain(model: CheckedModel) -> bool:
    """Whether it is a fault tree with a random start or with delays that are not exponential."""
    return bool(model.tree and model.automaton)


def log_states_for_modular(model: CheckedModel) -> float:
    """The logarithm of the number of states beyond which `auto` solves a model by its independent parts."""
    if has_no_plain_chain(model):
        return -1.0
    return math.log(_SMALL_TREE if model.tree else _MOST_STATES)


def may_be_for_modular(backend: Backend) -> bool:
    """Whether the ranges of the variables allow so many states."""
    if not backend.has_commands:
        return False
    log_valuations = sum(math.log(variable.high - variable.low + 1) for variable in backend.model.variables)
    return log_valuations > log_states_for_modular(backend.model)


def backend_for(
    whole: Backend, question: Question, others: list[Expression], asked: str, monitor: Monitor, *, counting: bool
) -> Backend:
    """The backend without the variables that bear on neither the question nor the `others`, if that pays.

    It stays whole if the user has `asked` for an engine. With `counting`, a whole chain that fits is built in any case,
    so that its states can be reported.
    """
    if asked != "auto" or not whole.has_commands:
        return whole
    less = sliced_for(whole.model, question, others)
    if less is whole.model:
        return whole
    if counting:
        _grows_to(whole, is_large, monitor)
    if not _grows_to(whole, lambda size: size.states > _SMALL, monitor):
        return whole
    left_out = sum(variable.is_frozen for variable in less.variables)
    monitor.note(f"left out {left_out} variables")
    key = less.variables, [way.action for way in less.synchronisations]
    return whole.remembered("sliced", key, lambda: Backend(less))


def engine_to_solve(backend: Backend, asked: str, monitor: Monitor, *, may_try_briefly: bool) -> ExactEngine:
    """The engine for an exact value. It is `guided if quick` only if the caller `may_try_briefly`."""
    if asked == "guided":
        return ExactEngine("guided")
    if asked == "modular":
        raise PropertyError("the engine 'modular' does not apply: it gives one value, and none for each state")
    if asked != "auto" or backend.model.automaton:
        return EXPLICIT
    sign_of_infinity = may_be_infinite(backend.model)
    if sign_of_infinity:
        if _grows_to(backend, is_large, monitor):
            return ExactEngine("guided", Fallback(TOO_LARGE + sign_of_infinity))
        return EXPLICIT
    try:
        return _engine_for_finite_chain(backend, may_try_briefly, monitor)
    except ChainTooLarge as error:
        return ExactEngine("guided", Fallback(error.message, may_fit=False))


def _engine_for_finite_chain(backend: Backend, may_try_briefly: bool, monitor: Monitor) -> ExactEngine:
    """Builds the chain for as long as there is hope that it fits."""
    vast = backend.first_size_estimate(_is_vast, monitor)
    if not vast:
        return EXPLICIT
    if may_try_briefly:
        return ExactEngine("guided if quick", Fallback(TOO_LARGE))
    if vast.foreseen > vast.capacity:
        monitor.warn(SlowSolving.because(_growing(vast)))
    hopeless = backend.first_size_estimate(_is_hopeless, monitor)
    if hopeless:
        return ExactEngine("guided", Fallback(_growing(hopeless)))
    return EXPLICIT


def engine_to_validate(backend: Backend, monitor: Monitor) -> ExactEngine:
    """The engine for a check on an estimate, which is not worth filling the memory with a chain."""
    if _is_too_large_to_build(backend, monitor):
        return ExactEngine("guided", Fallback(TOO_LARGE))
    return EXPLICIT


def engine_to_estimate(
    backend: Backend, question: Question, settings: Settings, monitor: Monitor
) -> Literal["graph", "explicit", "onthefly"]:
    """The engine for an estimate. With `graph`, no sample is needed."""
    _require_fitting_options(question, settings)
    automaton = backend.model.automaton
    if _is_qualitative(question):
        if settings.engine != "explicit" and _is_too_large_to_build(backend, monitor):
            raise PropertyError(f"samples cannot decide a threshold of 0 or 1, and {TOO_LARGE}", question.place)
        return "graph"
    if settings.strategy == "learnt" and automaton:
        if automaton.not_markovian or settings.engine == "onthefly":
            message = "the strategy 'learnt' needs a Markov chain, and cannot follow clocks; use the strategy 'auto'"
            raise PropertyError(message, question.place)
        return "explicit"
    if settings.engine == "onthefly":
        if not backend.has_commands:
            raise PropertyError("this model is given as a chain, so it has no commands to simulate on the fly")
        return "onthefly"
    if settings.engine == "explicit" or settings.strategy in CHAIN_STRATEGIES or not backend.has_commands:
        return "explicit"
    if automaton and (automaton.not_markovian or settings.strategy == "comp" or isinstance(question.quantity, Next)):
        return "onthefly"
    if question.is_nested or not _grows_to(backend, _is_slow_to_prepare, monitor):
        return "explicit"
    size = "over a million states or millions of transitions"
    monitor.warn(Remark(f"the chain is expected to have {size}, so the model is simulated on the fly"))
    return "onthefly"


def warn_of_endless_build(backend: Backend, monitor: Monitor) -> None:
    """Warns if a chain that is built only to count its states is not likely to fit in memory."""
    too_large = backend.first_size_estimate(lambda size: is_large(size) and size.foreseen > size.capacity, monitor)
    if too_large:
        monitor.warn(f"{_growing(too_large)}; -nobuild checks a model without counting its states")


def _require_fitting_options(question: Question, settings: Settings) -> None:
    """Refuses the options that serve only probabilities, if the question asks for something else."""
    is_probability = isinstance(question.quantity, Probability)
    if settings.ci == "wilson" and (question.divisor or not is_probability):
        message = "Wilson's interval is for P=? [...], whose runs hit or miss; this needs Student's"
        raise PropertyError(message, question.place)
    if settings.method == "effort" and not is_probability:
        raise PropertyError("fixed effort estimates P [...] only; use the method 'auto'", question.place)


def _is_qualitative(question: Question) -> bool:
    """Whether it compares with an end of the value's range, as P>0 does, so that only the graph can decide it."""
    if not question.requirement:
        return False
    ends = (0,) if isinstance(question.quantity, Reward) else (0, 1)
    return question.requirement.threshold in ends


def _grows_to(backend: Backend, test: Callable[[SizeEstimate], bool], monitor: Monitor) -> bool:
    """Whether the chain ever passes this test while it is built.

    Counts decide, so every machine agrees, unless its memory is too small to get that far.
    """
    try:
        return bool(backend.first_size_estimate(test, monitor))
    except ChainTooLarge:
        return True


def _is_too_large_to_build(backend: Backend, monitor: Monitor) -> bool:
    return not backend.built and _grows_to(backend, is_large, monitor)


def is_large(size: SizeEstimate) -> bool:
    most_states = _SMALL if size.is_infinite else _MOST_STATES
    return size.states > most_states or size.transitions > _MOST_TRANSITIONS


def _is_vast(size: SizeEstimate) -> bool:
    return is_large(size) and size.foreseen > _VAST


def _is_hopeless(size: SizeEstimate) -> bool:
    return size.states > _TELLING_SHARE * size.capacity and size.foreseen > _HOPELESS_EXCESS * size.capacity


def _is_slow_to_prepare(size: SizeEstimate) -> bool:
    """Whether sampling on the chain would take longer to get ready than sampling on the fly."""
    is_dense = size.branching > _DENSE and size.transitions > _TELLING_TRANSITIONS
    if is_dense and size.states * size.branching > _MOST_DENSE_TRANSITIONS:
        return True
    return is_large(size) or size.foreseen > _MOST_FORESEEN


def _growing(size: SizeEstimate) -> str:
    return (
        f"the chain has {size.states:,} states so far and is growing as if to {size.foreseen:.0e},"
        f" while the memory holds about {size.capacity:.0e}"
    )
