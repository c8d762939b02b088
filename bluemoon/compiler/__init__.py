"""From a checked model to machine code: the successors of a state, and any expression over a state."""
