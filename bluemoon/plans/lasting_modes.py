"""Looking in a sketch for a mode that would outlast the warm-up of batch means."""

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.walks import busiest_state
from bluemoon.estimation.context import Context
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.importance.gain_table import GainTable
from bluemoon.numerical.solution import SCALE
from bluemoon.scouting.lumping import START, STUCK

_HARMLESS_SHARE = 0.01  # of the answer, which is that at the usual precision


def lasting_mode(endless: ModelProblem, warm_up: float, context: Context) -> str:
    """A warning that names what takes longer than the `warm_up`, or "" if nothing does.

    That may be the way back to the usual states from others which hold more than a harmless share of the gains or of
    the time, or else the way there from the start. The runs of `endless` gain the rate that is asked for, and the time.
    """
    monitor = context.monitor
    if not endless.is_quick_to_approximate(monitor):
        return ""
    sketch = endless.sketch(monitor)
    context.charge_once(sketch, sketch.steps)
    chain = sketch.chain
    usual, _ = busiest_state(chain.jumps, START, monitor)
    if sketch.terminal[usual]:  # runs are soon stuck, which the warm-up has seen
        return ""

    ends = sketch.terminal | chain.mask_of(usual)
    sojourns = sketch.common + chain.mask_of(STUCK) * sketch.longest_sojourn
    cycle = FirstPassage.of(chain, usual, ends, sketch.rare, sojourns)
    gains = GainTable(cycle, cycle.gains[:, 0], monitor)
    times = GainTable(cycle, cycle.gains[:, 1], monitor)
    return_times = times.entering[0] / SCALE * times.unit
    # Going by the return to one cell, even the usual states are a few mean cycles away.
    usual_return = np.median(return_times[chain.jumps[[usual]].indices])
    is_slow = (return_times > warm_up + 4 * min(usual_return, warm_up)) & ~cycle.terminal
    slowest = int(np.argmax(times.entering[0] * is_slow))
    where = f"around {cycle.describe(slowest)}" if is_slow[slowest] else "in a state with no way out"
    is_slow[STUCK] = True
    for whole in (gains, times):
        in_slow_states = GainTable(cycle, whole.gains * is_slow, monitor)
        if in_slow_states.value > _HARMLESS_SHARE * whole.value:
            return f"runs can stay {where} for much longer than any warm-up that can be afforded"

    if return_times[START] > warm_up + 4 * usual_return:
        return f"runs take longer to settle around {cycle.describe(usual)} than any warm-up that can be afforded"
    return ""
