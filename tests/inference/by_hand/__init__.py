"""The method pages, written out on full arrays. Nothing here imports the package."""
