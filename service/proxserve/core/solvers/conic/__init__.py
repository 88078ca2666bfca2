"""Projection on the points whose affine images lie in cones."""
