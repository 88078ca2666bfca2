"""Functions that are sums over entries."""
