"""Kernel sums for a response whose classes have no order. The rows come sorted by class."""
