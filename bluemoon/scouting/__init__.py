"""Finding the routes through a model that has no chain: a scout visits its cells, and lumps them into a sketch."""
