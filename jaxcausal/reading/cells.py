"""One cell as a number, however people dress it."""

import decimal
import numbers
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxcausal.reading.names import tidy

MISSING = frozenset(
    ["", "n/a", "#n/a", "n.a.", "nan", "<na>", "nat", "null", "\\n", "-", "--", "---", ".", "..", "?"]
)
# In a column of text these may be a region or a kind of promotion.
_MISSING_NUMBER = MISSING | {"na", "none", "nil", "missing", "#nv", "n.a", "...", ":"}
_TRUTH = {
    **dict.fromkeys(["true", "t", "yes", "y", "on", "treated", "wahr", "vrai", "verdadero"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "off", "untreated", "control", "falsch", "faux", "falso"], 0.0),
}
_SIGNS = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
_SUPERSCRIPTS = re.compile("[\u00b9\u00b2\u00b3\u2070-\u207e]+$")  # They would become digits.
_CURRENCY = r"(?:[a-z]{0,2}\$|[\u00a2-\u00a5\u20a0-\u20bf]|usd|eur|gbp|jpy|cny|chf|cad|aud|inr|kr\.?|z\u0142)"
_DRESSED = re.compile(
    rf"([-+]?) ?({_CURRENCY}?) ?([-+(]?) ?([\d.,](?:[\d.,' ]*[\d.,])?)(e[-+]?\d+)? ?([-)]?) ?({_CURRENCY}|%|)"
)

# Eurostat's letters, and marks of footnotes.
_FLAGGED = re.compile(
    r"(.*[\d:])(?: (?!bn)[bcdefinprsuz]{1,3}| ?(?:\*{1,3}|[\u2020\u2021]|\([a-z]{1,2}\)|\[\w{1,2}\]))"
)
_ACCOUNTING_ZERO = re.compile(rf"{_CURRENCY} ?-|- ?{_CURRENCY}")
LIBERTIES = {
    "flag": "its flag was dropped",
    "bound": "it was read as half of that bound",
    "zero": "it was read as 0, which accounting formats write so",
}


def _convention(point: str, groups: str) -> re.Pattern[str]:
    # Groups of two are the Indian lakh and crore.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|[1-9]\d?(?:[{groups}]\d\d)+[{groups}]\d{{3}}"
    return re.compile(rf"(?:{whole})(?:[{point}]\d*)?|[{point}]\d+", re.ASCII)


_CONVENTIONS = {".": _convention(".", ",' "), ",": _convention(",", ".' ")}
_TO_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


class Reading(NamedTuple):
    """A cell's value under each decimal mark; None where it is not a number under that mark."""

    point: float | None
    comma: float | None
    unit: str = ""
    liberty: str = ""  # The key in `LIBERTIES` of what was taken for granted.


def read_cell(cell: Any) -> Reading:
    if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        return Reading(float(cell), float(cell))
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _SUPERSCRIPTS.sub("*", tidy(text))).translate(_SIGNS)
    text = text.strip().lower()
    if text in _MISSING_NUMBER or text in _TRUTH:
        return Reading(_TRUTH.get(text, np.nan), _TRUTH.get(text, np.nan))
    if _ACCOUNTING_ZERO.fullmatch(text):
        return Reading(0.0, 0.0, liberty="zero")
    if flagged := _FLAGGED.fullmatch(text):
        return read_cell(flagged[1])._replace(liberty="flag")
    if text[0] == "<" and text[1:].strip()[:1].isdigit():
        bound = read_cell(text[1:])
        return Reading(bound.point and bound.point / 2, bound.comma and bound.comma / 2, bound.unit, "bound")
    if text[0] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    parts = _DRESSED.fullmatch(text)
    if not parts:
        return Reading(None, None)
    before, prefix, opening, digits, exponent, closing, suffix = parts.groups("")
    sign = before + opening + closing
    if sign not in ("", "+", "-", "()"):
        return Reading(None, None)
    minus = "-" if sign in ("-", "()") else ""
    point, comma = (
        float(minus + digits.translate(_TO_PLAIN[mark]) + exponent) if pattern.fullmatch(digits) else None
        for mark, pattern in _CONVENTIONS.items()
    )
    return Reading(point, comma, prefix + suffix)
