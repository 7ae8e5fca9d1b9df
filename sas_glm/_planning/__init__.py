"""Planning chart review: how many charts, and which."""
