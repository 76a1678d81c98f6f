"""Our strategy: pipelined steps, fused and kept in SRAM where that pays."""
