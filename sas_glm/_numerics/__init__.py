"""The estimator. It knows arrays and a family: no frames, formulas or printing."""
