"""Walkers, thresholds, and the kernels of RESTART, fixed effort and importance sampling.

Plain Monte Carlo is RESTART without thresholds. A run has two gains, the rare one and a second one, whose meanings are
listed in `statistics/tally.py`.
"""
