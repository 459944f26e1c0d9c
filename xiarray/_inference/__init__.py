"""The public tests and intervals."""
