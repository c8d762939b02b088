"""Estimating one mean or ratio: forecasts, pilots, sampling and advice."""
