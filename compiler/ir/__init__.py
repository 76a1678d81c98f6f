"""What the stages hand each other: layers, plans and loop nests."""
