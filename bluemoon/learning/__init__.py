"""Learning an importance function from a model's own equations, and sampling with it."""
