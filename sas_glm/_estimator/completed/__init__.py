"""The estimator for every model that completes its rows: one driver, and each model's score."""
