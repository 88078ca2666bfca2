"""Projection on a polyhedron, with multipliers or a certificate that prove the answer."""
