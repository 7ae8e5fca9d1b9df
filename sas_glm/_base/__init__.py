"""What every stage shares: errors, arrays, blocks of rows, and threads."""
