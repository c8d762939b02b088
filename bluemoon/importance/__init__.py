"""Importance functions: how promising each state is for reaching the goal. One function a file."""
