"""The figures. Each has a function `draw`, which returns None and leaves the sheet alone if it does not apply."""
