"""What to change about a machine, found by compiling for its neighbours."""
