"""The public functions and the result. They join the stages, and compute little."""
