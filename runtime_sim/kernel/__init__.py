"""The hardware blocks as Numba code, one in each file. `machine` joins them."""
