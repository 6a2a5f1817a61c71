"""One module for each kind of model, read from top to bottom."""
