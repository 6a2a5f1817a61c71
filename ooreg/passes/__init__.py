"""Passes: each folds blocks into a small state, and merges states. None knows where it runs."""
