"""The Cox model: its risk sets, the imputed endings of follow-up, its score, and its steps."""
