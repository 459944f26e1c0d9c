"""Run a plan: choose its engine, cut the batch, and apply the rules for degenerate data."""
