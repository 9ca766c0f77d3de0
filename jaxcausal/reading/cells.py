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
_CURRENCY = r"(?:[a-z]{0,2}\$|[\u00a2-\u00a5\u20a0-\u20bf]|usd|eur|gbp|jpy|cny|chf|cad|aud|inr|kr\.?|z\u0142)"
_DRESSED = re.compile(
    rf"([-+]?) ?({_CURRENCY}?) ?([-+(]?) ?([\d.,](?:[\d.,' ]*[\d.,])?)(e[-+]?\d+)? ?([-)]?) ?({_CURRENCY}|%|)"
)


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


def read_cell(cell: Any) -> Reading:
    if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        return Reading(float(cell), float(cell))
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", tidy(text)).translate(_SIGNS)
    text = text.strip().lower()
    if text in _MISSING_NUMBER or text in _TRUTH:
        return Reading(_TRUTH.get(text, np.nan), _TRUTH.get(text, np.nan))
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
