"""Emitters that turn a compiled network into the files of a bundle."""
