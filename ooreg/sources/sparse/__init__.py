"""Matrices in files: svmlight, `.npz` shards and Matrix Market."""
