"""From a query to an estimate: the choice of a strategy, batches of samples, intervals and the stopping rule."""
