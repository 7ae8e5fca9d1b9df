"""From frames and a formula to standardised blocks of rows."""
