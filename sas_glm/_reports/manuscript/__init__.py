"""Several fits, laid out as in a manuscript: read them, name their rows, and align those."""
