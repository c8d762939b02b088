"""Giving a simulator on the compiled model the clocks of an automaton."""

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.model.automaton import Automaton
from bluemoon.simulation.automaton_walker import COMMITTED, AutomatonSimulator, Clockwork
from bluemoon.simulation.delays import CODES
from bluemoon.simulation.model_walker import ModelSimulator


def with_clocks(
    simulator: ModelSimulator, automaton: Automaton, layout: Layout, watch_order: bool
) -> AutomatonSimulator:
    """All clocks start as just set, and the walker draws their delays when a run begins."""
    timers, edges = automaton.timers, len(automaton.clock_of)
    clashes = np.zeros((edges, edges), np.bool_)
    for first, second in automaton.clashes if watch_order else ():
        clashes[first, second] = clashes[second, first] = True
    clockwork = Clockwork(
        np.array([CODES[timer.distribution] for timer in timers], np.int64),
        np.array([(*timer.parameters, 0.0, 0.0)[:3] for timer in timers], np.float64),
        np.array(
            [(layout.fields[timer.flag].word, 1 << layout.fields[timer.flag].shift) for timer in timers], np.int64
        ),
        np.array([COMMITTED if clock is None else clock for clock in automaton.clock_of], np.int64),
        clashes,
        None in automaton.clock_of,
    )
    start = np.append(simulator.start, np.zeros(2 * len(timers), np.int64))
    return AutomatonSimulator(**{**vars(simulator), "start": start}, clockwork=clockwork)
