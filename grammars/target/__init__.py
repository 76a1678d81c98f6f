"""The machine's description: its fields, its files and its prices."""
