"""Drawing samples in batches, on threads or on a cluster."""
