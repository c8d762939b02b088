"""Results that were pickled by the first release name this module."""

from bluemoon.statistics import intervals


class Estimate(intervals.Estimate):
    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, plain_runs=state.get("trials", 0))
