"""The estimator and its variances. It knows no frames, formulas or printing."""
