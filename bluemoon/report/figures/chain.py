"""The chain, coloured by importance: a graph if it is small, otherwise a map over its variables."""

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import Caption, Sheet
from bluemoon.report.figures.chain_graph import draw_graph
from bluemoon.report.figures.chain_map import draw_map
from bluemoon.report.figures.marked_chain import MarkedChain

_LARGEST_GRAPH = 25  # states, beyond which discs and arrows would hide each other


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    """Draw the chain of an estimate that was made on one, with an importance function."""
    sampling = result.details.main
    if not sampling:
        return None
    simulator = sampling.setup.on_chain
    if not simulator or not len(simulator.candidates):
        return None
    passage = simulator.passage
    size = passage.chain.size  # a passage has further states of its own, after the chain's
    is_goal = passage.goal[:size]
    marked = MarkedChain(
        chain=passage.chain,
        importance=simulator.importance.values[:size],
        is_goal=is_goal,
        is_stop=passage.terminal[:size] & ~is_goal,
        origin=passage.origin,
        thresholds=sampling.setup.splitting.thresholds,
    )
    if size <= _LARGEST_GRAPH:
        return Caption("The chain", draw_graph(marked, sheet))
    return Caption("The chain", draw_map(marked, sheet))
