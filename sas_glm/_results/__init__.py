"""A finished fit, and the tables, plots and files made from it."""
