"""Iterative solvers. They see functions only through `core.function`."""
