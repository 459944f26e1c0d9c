"""Regressions that reduce several predictors to an index, on rows that they have not seen."""
