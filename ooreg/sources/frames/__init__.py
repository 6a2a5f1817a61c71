"""Rows that a library holds or yields: frames, arrays, Arrow's containers and iterators."""
