"""A checked model and the questions about it, whatever language they were written in."""
