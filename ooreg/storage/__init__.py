"""Writing to disk safely: whole files or none, and objects without pickle."""
