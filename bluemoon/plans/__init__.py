"""Which means to estimate for a question, and how they make up its answer."""
