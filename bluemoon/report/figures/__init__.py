"""One figure a file. Each module has `draw`, which returns None and leaves the sheet alone if it does not apply."""
