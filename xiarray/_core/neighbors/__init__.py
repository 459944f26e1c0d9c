"""Nearest neighbours, and the coefficient that rests on them."""
