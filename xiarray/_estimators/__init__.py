"""One public estimator a file: the docstring, the checks on its options, a call to the core."""
