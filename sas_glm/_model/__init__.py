"""A fitted model: what is kept of it, and how it is run over new rows."""
