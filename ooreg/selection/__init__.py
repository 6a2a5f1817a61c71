"""Sub-models, stepwise search, best subsets and penalised paths, all from a state and without the rows."""
