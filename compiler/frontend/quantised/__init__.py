"""Reading an int8 file as the float network that it stands for."""
