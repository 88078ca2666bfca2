"""Sets, whose prox is the projection."""
