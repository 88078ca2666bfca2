"""Compiled loops made from numpy formulas, so that a formula is written once.

`tracing` records what a formula does to an entry, `elementary` spells out exp, log and powers in
arithmetic, and `loop` compiles the record into one pass of vector instructions.
"""
