"""The prox of a quadratic form and of least squares, with the work on each matrix kept."""
