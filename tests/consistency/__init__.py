"""Every public output, under every pair of options, against changes whose effect is known.

A new keyword joins `options.py`, and a new method joins `outputs.py`. `test_tables.py`
fails until they have.
"""
