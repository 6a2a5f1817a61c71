"""Sub-models, stepwise search and best subsets, all from a fit's moments and without the rows."""
