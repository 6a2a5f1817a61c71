"""Solvers: numbers from states, or from the passes that they ask for. None knows how rows are stored."""
