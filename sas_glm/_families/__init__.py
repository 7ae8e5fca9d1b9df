"""The families. All that varies with the kind of outcome is on its `Family`."""
