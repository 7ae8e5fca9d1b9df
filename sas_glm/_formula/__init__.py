"""What a formula means: its terms, and the Python inside them. It reads no rows."""
