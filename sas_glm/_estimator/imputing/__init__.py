"""Step 1: the imputers."""
