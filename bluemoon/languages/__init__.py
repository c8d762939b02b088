"""From text to a checked model and checked properties."""
