"""The Python API, which ties the other packages together. What needs numba is imported only once it is used."""
