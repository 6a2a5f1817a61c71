"""Factorisations, conjugate gradient and penalties. None of it reads a row."""
