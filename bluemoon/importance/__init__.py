"""Importance functions, which say how near each state is to the goal, and approximate values for all states."""
