"""What operators use to turn nodes into layers: views of tensors, and the network so far."""
