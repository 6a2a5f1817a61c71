"""Lasso and elastic-net paths. `screening` is the outline; `problem` states the objective."""
