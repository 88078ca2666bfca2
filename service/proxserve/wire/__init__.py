"""Bytes to trees of arrays, and back."""
