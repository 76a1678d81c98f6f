"""What the compiler writes and the machine reads: programs, configurations and packets."""
