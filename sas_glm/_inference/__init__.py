"""The variance of any estimate: a model or a measure gives its terms, and the rest is here."""
