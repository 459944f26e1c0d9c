"""Functions of whole tables: all pairs, screening and feature selection."""
