"""Estimating one mean or ratio: approximate values, pilots, sampling and advice."""
