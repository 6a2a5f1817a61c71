"""Everything that follows from a solution: covariances, tests, predictions, summaries and the saved record."""
