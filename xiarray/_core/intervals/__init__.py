"""Estimates with their standard errors."""
