"""Choosing a plan for every layer, with PuLP."""
