"""Drawing tables that are already computed."""
