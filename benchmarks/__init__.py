"""The studies and timings behind the manual's claims, and the populations that they share."""
