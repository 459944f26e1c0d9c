"""One file for each estimator: its docstring, its options, its formula and its influence."""
