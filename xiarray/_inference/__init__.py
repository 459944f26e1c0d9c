"""Null laws, permutation tests and intervals."""
