"""Simulation studies of coverage and error. Their draws are seeded, and stored for reuse."""
