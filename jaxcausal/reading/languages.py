"""The names of months and weekdays in other languages."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

_LANGUAGES = (
    "en de de_AT fr es it pt nl ca pl cs sk sv da nb fi ro hu el tr ru uk bg hr sl sr sr_Latn lt lv et"
)
_ENGLISH = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WORD = re.compile(r"[^\W\d_]+")
# As in "1er mars", "d'abril" and "marzo de 2020".
_FILLERS = ("d", "de", "del", "di", "er", "o", "r", "\u0433", "\u0440")


class _Vocabulary(NamedTuple):
    months: dict[str, str]
    shortened: dict[str, str]  # Months cut to three or four letters, which is not the language's own rule.
    others: frozenset[str]  # Weekdays and fillers.


def _folded(text: str) -> str:
    return "".join(x for x in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(x))


@functools.cache
def _vocabulary(language: str) -> _Vocabulary:
    from babel import dates

    others, months = set(_FILLERS), {"mrz": "mar"} if language.startswith("de") else {}  # Excel's own March.
    cut: dict[str, set[str]] = {}
    for width in ("abbreviated", "wide"):
        others.update(_WORD.findall(_folded(" ".join(dates.get_day_names(width, locale=language).values()))))
        for context in ("format", "stand-alone"):
            for number, name in dates.get_month_names(width, context, language).items():
                word = max(_WORD.findall(_folded(name)) or [""], key=len)
                months[word] = _ENGLISH[number - 1]
                for length in (3, 4):
                    cut.setdefault(word[:length], set()).add(months[word])
    return _Vocabulary(months, {word: min(x) for word, x in cut.items() if len(x) == 1}, frozenset(others))


def _translated(text: str, vocabulary: _Vocabulary) -> str:
    """Only the month stays. A word such as "mar" is a weekday if another month is named too."""
    months, (_, _, others) = vocabulary.shortened | vocabulary.months, vocabulary
    found = [x for x in _WORD.finditer(text) if x[0] in months]
    kept = {x.start() for x in [x for x in found if x[0] not in others] or found[-1:]}
    plain = text.replace("'", " ").replace("\u2019", " ")
    return _WORD.sub(lambda x: f" {months[x[0]]} " if x.start() in kept else " ", plain).lstrip(" ,.")


def in_english(cells: Sequence[Any], language: str | None = None) -> dict[str, list[Any]]:
    """The cells by each language that knows every word and reads them differently. There may be none."""
    folded = [_folded(cell) if isinstance(cell, str) else cell for cell in cells]
    words = {word for text in folded if isinstance(text, str) for word in _WORD.findall(text)}
    if not any(len(word) > 2 for word in words):
        return {}
    known = {name: _vocabulary(name) for name in ([language] if language else _LANGUAGES.split())}
    fitting = [name for name, x in known.items() if words <= x.months.keys() | x.others]
    fitting = fitting or [name for name, x in known.items() if words <= {*x.months, *x.shortened, *x.others}]
    readings: dict[str, list[Any]] = {}
    for name in fitting:
        english = [_translated(x, known[name]) if isinstance(x, str) else x for x in folded]
        if english not in readings.values() and any(_WORD.search(x) for x in english if isinstance(x, str)):
            readings[name] = english
    return readings


def name_of(language: str) -> str:
    from babel import Locale

    return str(Locale.parse(language).english_name)
