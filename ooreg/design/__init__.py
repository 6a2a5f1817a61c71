"""Formula, levels and transform state: a batch of rows becomes a block."""
