"""The simulated machine. It learns what to do from a bundle and from nothing else."""
