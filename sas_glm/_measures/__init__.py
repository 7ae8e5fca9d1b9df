"""Measures of accuracy, such as the AUC, computed from arrays."""
