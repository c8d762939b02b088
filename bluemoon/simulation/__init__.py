"""Walkers, thresholds, RESTART and fixed effort. Plain Monte Carlo is RESTART without thresholds."""
