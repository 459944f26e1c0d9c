"""One public estimator a file: its docstring, and a recipe to evaluate."""
