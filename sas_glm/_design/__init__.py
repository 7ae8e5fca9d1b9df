"""How a formula and its sources make a design: its columns, and blocks of its rows."""
