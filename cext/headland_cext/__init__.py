"""The C core of the estimator."""
