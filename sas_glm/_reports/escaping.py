"""Keeping a user's names as text, in formats that would take them for commands."""

import re
import unicodedata

_SPREADSHEET_ERROR = r"(?i:#(N/A|NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!))$"
_FORMULA = re.compile(rf"[=+@]|-(?![\d.]+(e[-+]\d+)?( \([-\d., ]+\))?$)|{_SPREADSHEET_ERROR}")
"""The start of what a spreadsheet would run, or show as an error, on opening a CSV file."""
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec|march|april|june|july)"
_CONVERTED = re.compile(
    r"\d+ ?[-/:][-/: \d]+"  # 1-2 becomes a date,
    rf"|{_MONTH}[- ]?\d+|\d+[- ]{_MONTH}"  # and so does the gene SEPT2.
    r"|0\d+|\d+\.\d*0|\d+e\d+|\d{12,}"  # The codes 008, 250.00 and 1E10 lose digits.
    r"|\(\d+\)",  # (1) becomes −1.
    re.IGNORECASE,
)
_NOT_TEXT_IN_WORKBOOK = re.compile(rf"=|\{{=.*\}}$|{_SPREADSHEET_ERROR}")
"""A workbook marks its cells as text, but the libraries that write one make these exceptions."""
_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")

_LATEX = (
    {character: "\\" + character for character in "#$%&_{}"}
    # At the start of a row, these would be read as an option of the line break before it.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {"‐": "-", "‑": "-", "‒": "--", "\u200b": "", "\ufeff": ""}
)
_MATHEMATICS = (
    dict.fromkeys("≥⩾≧", r"\geq")
    | dict.fromkeys("≤⩽≦", r"\leq")
    | {"ε": r"\varepsilon", "ς": r"\varsigma", "ο": "o"}
    | {"≠": r"\neq", "≈": r"\approx", "∼": r"\sim", "≡": r"\equiv", "≪": r"\ll", "≫": r"\gg"}
    | {"−": "-", "∓": r"\mp", "∗": r"\ast", "⋅": r"\cdot", "∙": r"\cdot", "⁄": "/", "∕": "/"}
    | {"∞": r"\infty", "√": r"\surd", "∑": r"\Sigma", "∆": r"\Delta", "∈": r"\in"}
    | {"↔": r"\leftrightarrow", "⇒": r"\Rightarrow", "′": "'", "″": "''"}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", (rf"\mathrm{{{c}}}" for c in "ABEZHIKMNOPTX"), strict=True))
)
"""Signs that pdflatex does not know, and the Greek letters that have no command of their name."""
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_WRITTEN_IN_LATEX = re.compile(
    r"\\"  # A command, or else mathematics between dollar signs. That is none of these:
    r"|\$(?![\s)\],;/])(?![^$]* [A-Za-z]{2,} )"  # "($), ($)", or "$5 and US$",
    r"[^$]*[^$\s(\[]\$(?!\d)"  # or "$5-$10".
)


def csv_cell(text: str) -> str:
    return f"'{text}" if _CONVERTED.fullmatch(text.strip()) else never_a_formula(text)


def never_a_formula(text: str) -> str:
    """A cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{text}" if _FORMULA.match(text.strip()) else text


def workbook_cell(text: str) -> str:
    text = _CONTROL.sub(lambda found: found[0] if found[0] in "\t\n" else " ", text)
    return f"'{text}" if _NOT_TEXT_IN_WORKBOOK.match(text) else text


def markdown(text: str) -> str:
    return re.sub(r"[\\`*_[<|~^$&@]", r"\\\g<0>", _CONTROL.sub(" ", text))


def latex(text: str) -> str:
    """The text for pdflatex or xelatex, with no package. Other alphabets are left as they are."""
    composed = unicodedata.normalize("NFC", _CONTROL.sub(" ", text))
    return "".join(map(_latex_character, composed))


def latex_caption(text: str) -> str:
    """A caption may be written in LaTeX. It then loses only what would surely break it."""
    if not _WRITTEN_IN_LATEX.search(text):
        return latex(text)
    return re.sub(r"(?<!\\)[%&#]|[^\x00-\x7f]+", lambda found: latex(found[0]), text)


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character in _MATHEMATICS:
        return rf"\ensuremath{{{_MATHEMATICS[character]}}}"
    if re.fullmatch("[Α-ΡΣ-Ωα-ω]", character):
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return "\\ensuremath{\\" + (name if character.islower() else name.title()) + "}"
    # Unicode spells many signs in plainer ones: a raised 2, a thin space, the numeral Ⅳ.
    kind = unicodedata.decomposition(character).partition(" ")[0]
    if not kind.startswith("<") or unicodedata.category(character) == "Sk":  # A lone accent.
        return character
    if kind == "<fraction>":  # On one line, 1½ would read as 11/2.
        above, _, below = unicodedata.normalize("NFKC", character).partition("⁄")
        return rf"\textsuperscript{{{above}}}/\textsubscript{{{below}}}"
    plainer = latex(unicodedata.normalize("NFKC", character))
    return f"{_SCRIPTS[kind]}{{{plainer}}}" if kind in _SCRIPTS else plainer
