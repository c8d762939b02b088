"""The clocks of a stochastic automaton: their distributions, and the code that fires its edges."""
