"""Projections on linear constraints in the entropy's geometry and in Burg's."""
