"""Minimise t * sum(size of each difference of x) + |x - v|^2 / 2, to a duality gap."""
