"""Names of columns, units and levels, matched as a person would read them."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, listing, quoted

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014\u2212", "''\"\"----")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:[.,]0+)?")


def tidy(value: object) -> str:
    """The text without invisible characters and stray spaces."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", str(value))).split())


def key(value: object) -> str:
    """What two spellings of one name share."""
    text = unicodedata.normalize("NFKC", tidy(value)).translate(_PUNCTUATION).casefold()
    text = text.removesuffix(".") or text
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def column_key(value: object) -> str:
    return re.sub(r"[ _-]+", " ", key(value))


def matches(name: object, known: Sequence[object]) -> list[int]:
    """The positions of `name`, by the strictest comparison that finds any."""
    for spelling in (str, key, column_key):
        wanted = spelling(name)
        if found := [index for index, other in enumerate(known) if spelling(other) == wanted]:
            return found
    return []


def find(name: object, known: Sequence[object], kind: str, hint: str = "") -> int:
    """The position of a column or unit, or an error that suggests the nearest."""
    found = matches(name, known)
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(f"{len(found)} {kind}s are called {quoted(name)}. Rename all but one.")
    if kind == "column" and "," in str(name) and all(matches(part, known) for part in str(name).split(",")):
        hint = f"{hint} For a result on each of several outcomes, repeat --outcome.".lstrip()
    by_key = {key(other): other for other in known if key(other)}
    near = difflib.get_close_matches(key(name), by_key, 1, 0.7) or [k for k in by_key if key(name) in k]
    suggestion = f" Did you mean {quoted(by_key[near[0]])}?" if near else ""
    raise DataError(
        f"There is no {kind} {quoted(name)}.{suggestion} The {kind}s are "
        f"{listing(list(by_key.values()), 15)}." + (f" {hint}" if hint else "")
    )


def sort_key(name: str) -> list[Any]:
    """Alphabetical order, with numbers by value: "store 2" comes before "store 10"."""
    parts = re.split(r"([0-9]{1,30})", key(name))
    return [(int(part), part) if index % 2 else part for index, part in enumerate(parts)]


def group(values: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's index (-1 where blank) into the sorted names, each in its commonest spelling."""
    codes, spellings = pd.factorize(values)
    counts = np.bincount(codes[codes >= 0], minlength=len(spellings))
    spelled = [tidy(spelling) for spelling in spellings]
    keys = [key(spelling) for spelling in spelled]
    commonest: dict[str, str] = {}
    for index in sorted(range(len(keys)), key=lambda index: (-counts[index], spelled[index])):
        if keys[index]:
            commonest.setdefault(keys[index], spelled[index])
    ordered = sorted(commonest, key=sort_key)
    position = {name: index for index, name in enumerate(ordered)}
    lookup = np.array([*(position.get(name, -1) for name in keys), -1])
    return lookup[codes], tuple(commonest[name] for name in ordered)
