"""FIG's stochastic automata and their properties."""
