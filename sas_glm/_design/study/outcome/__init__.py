"""The left side of the formula, as numbers: a label, or follow-up to a horizon."""
