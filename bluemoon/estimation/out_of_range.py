"""The ways in which an estimate can need numbers that a double does not hold."""


class GoalTooRare(Exception):
    """A pilot or an approximation finds the value to be beyond the range of a double."""


class LegTooRare(GoalTooRare):
    """The chance of leaving some mode is beyond the range of a double, although the answer need not be."""
