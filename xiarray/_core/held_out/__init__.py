"""Losses on rows held out of the fit: the debiased and the conditional coefficient."""
