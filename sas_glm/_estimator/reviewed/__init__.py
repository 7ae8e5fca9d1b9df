"""The estimator when some covariates are known only on the labeled rows."""
