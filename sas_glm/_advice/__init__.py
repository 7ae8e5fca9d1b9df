"""Warnings and remarks on the data and on the fit. Nothing here changes a number."""
