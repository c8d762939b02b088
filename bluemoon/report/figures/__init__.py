"""One figure a file. Each module has `draw`, which returns None where its figure does not apply."""
