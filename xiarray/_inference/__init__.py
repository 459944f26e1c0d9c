"""Null distributions, intervals, and the tests on features."""
