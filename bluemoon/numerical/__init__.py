"""Exact values: formulas, linear systems and uniformisation, all accurate relative to the value."""
