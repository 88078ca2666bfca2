"""The prox of a convex formula in one variable: parse it, survey it, then search."""
