"""PRISM's models and properties."""
