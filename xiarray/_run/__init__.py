"""Choose a path, cut the batch, apply the rules for gaps and constants, and shape the result."""
