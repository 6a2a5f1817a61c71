"""Map a pass over partitions and merge the states in a fixed order: budget, progress and checkpoints."""
