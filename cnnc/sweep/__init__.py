"""Design-space sweeps on Dask."""
