"""How people write numbers and gaps. The patterns are valid both in `re` and in Arrow's RE2."""

import re

_GAP_WORDS = ["NA", "N/A", "N.A.", "NaN", "-NaN", "NULL", "None", "#N/A", "#NA", "<NA>"]
_GAP_SIGNS = ["", "?", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "\\N"]
MISSING = frozenset(
    [form for word in _GAP_WORDS for form in (word, word.lower(), word.upper(), word.title())] + _GAP_SIGNS
)

_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
PADDING = _SPACES + "\t\r\n\"'\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}"
MINUS = "\N{MINUS SIGN}\N{EN DASH}\N{NON-BREAKING HYPHEN}\N{FULLWIDTH HYPHEN-MINUS}"
GROUPING = _SPACES + "'\N{RIGHT SINGLE QUOTATION MARK}"
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
OTHER_MARK = {".": ",", ",": "."}

# The signs that go with other digits. A full-width comma is not among them, since it may be the file's delimiter.
_FOREIGN_SIGNS = {
    "\N{FULLWIDTH FULL STOP}": ".",
    "\N{FULLWIDTH PLUS SIGN}": "+",
    "\N{FULLWIDTH LATIN SMALL LETTER E}": "e",
    "\N{FULLWIDTH LATIN CAPITAL LETTER E}": "e",
    "\N{ARABIC DECIMAL SEPARATOR}": ".",
    "\N{ARABIC THOUSANDS SEPARATOR}": "'",
}
FOREIGN_NUMERAL = rf"[^\P{{Nd}}0-9]|[{''.join(_FOREIGN_SIGNS)}]"  # for RE2 alone

_SIGN = f"[-+{MINUS}]?"


def _number(decimal: str) -> str:
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{GROUPING}{OTHER_MARK[decimal]}][0-9]{{3}})+)"
    digits = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return f"{_SIGN}(?:{digits}(?:[eEdD]{_SIGN}[0-9]+)?|(?i:inf|infinity))"


NUMBER = {decimal: f"^{_number(decimal)}$" for decimal in ".,"}

# "12%", "$5" and "(3)" count too: their column is meant as numbers, so it must not pass for text.
_ORNAMENT = f"[-$€£¥%(){_SPACES}]*"
NUMBER_LIKE = f"^{_ORNAMENT}(?:{_number('.')}|{_number(',')}){_ORNAMENT}$"
_number_like = re.compile(NUMBER_LIKE)


def in_ascii_digits(cell: str) -> str:
    """With the decimal digits of any script as 0 to 9. Unicode's NFKC would also make 102 of a 10 squared."""
    if cell.isascii():
        return cell
    return "".join(str(int(sign)) if sign.isdecimal() else _FOREIGN_SIGNS.get(sign, sign) for sign in cell)


def is_number(cell: str) -> bool:
    """Whether a cell is meant as a number, with either decimal mark."""
    return _number_like.match(in_ascii_digits(cell.strip(PADDING))) is not None


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a gap."""
    return cell.strip(PADDING) not in MISSING and not is_number(cell)


def is_integer(cell: str) -> bool:
    """Whether a cell is a plain run of digits."""
    return cell.strip(PADDING).isdecimal()
