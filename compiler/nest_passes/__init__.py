"""Passes on the loop nest of one step: each is a function from `Nest` to `Nest`."""
