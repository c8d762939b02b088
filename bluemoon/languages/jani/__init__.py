"""JANI, the format in which Storm, Modest and FIG exchange models."""
