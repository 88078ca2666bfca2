"""The prox of a formula in one variable: parse it, survey it, then search."""
