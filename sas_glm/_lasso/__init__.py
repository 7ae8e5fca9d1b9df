"""Solving lassos. It knows arrays and a family, and nothing of the method."""
