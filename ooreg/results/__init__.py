"""Inference, summaries and saved files: everything that follows from a solution."""
