"""What a mapping costs. Nothing here is shared with the simulator."""
