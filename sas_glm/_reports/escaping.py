"""Keeping a user's names as text, in formats that would take them for commands."""

import re

FORMULA = re.compile(r"[=+@]|-(?![\d.]+(e[-+]\d+)?( \([-\d., ]+\))?$)")
"""The start of what a spreadsheet would run."""
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


def latex(text: str) -> str:
    return text.translate(_LATEX)
