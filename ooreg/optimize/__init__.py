"""Solvers, which ask for passes. None knows how rows are stored or where they are read."""
