"""Passes on the whole network: fusion, scales and placement."""
