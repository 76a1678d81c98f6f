"""The pieces of `tile_pipelined`."""
