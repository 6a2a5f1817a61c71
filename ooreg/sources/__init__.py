"""Any input as picklable partitions, each yielding Arrow batches or matrix blocks."""
