"""Encoding columns: from a term's values to a standardised matrix."""
