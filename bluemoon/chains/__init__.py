"""The explicit chain as sparse matrices: building it, and what its graph alone can tell."""
