"""What a mapping will cost on the machine. Nothing here is shared with the simulator."""
