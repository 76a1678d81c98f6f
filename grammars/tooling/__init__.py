"""Tools that every package uses, and that are no part of the contract."""
