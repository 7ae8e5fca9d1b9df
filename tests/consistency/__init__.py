"""Every public output, under every pair of options, against changes whose effect is known.

A new keyword joins `options.py`, and a new method is called from `outputs.py`, or from
`test_agreement.py` if it shows known numbers in another form. `test_tables.py` fails until then.
"""
