"""Certain bounds on a probability, from the part of a chain that matters to it."""
