"""Passes: each is a function from immutable IR to IR, in a file of its name."""
