"""The paper's kernel estimator and its family, by the exact path and by the walk."""
