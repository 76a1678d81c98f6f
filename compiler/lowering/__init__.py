"""From a normalised graph to a network of mesh layers and host steps."""
