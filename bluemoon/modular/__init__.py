"""Exact values from independent parts: a small chain for each, joined by a decision diagram of the goal."""
