"""The studies and timings behind the manual's tables, and the populations that they share."""
