"""Installed fonts for the scripts that matplotlib's own lacks."""

import contextlib
import contextvars
import functools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxcausal.core.errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_in_browser = contextvars.ContextVar("in_browser", default=False)
_warned = False


@contextlib.contextmanager
def left_to_the_browser() -> Iterator[None]:
    """For an SVG that keeps its text as text, which the reader's own fonts then draw."""
    token = _in_browser.set(True)
    try:
        yield
    finally:
        _in_browser.reset(token)


@functools.cache
def _characters(path: str) -> frozenset[int]:
    from matplotlib import ft2font

    try:
        font = ft2font.FT2Font(path)
    except (RuntimeError, OSError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())


@functools.cache
def _family_with(character: str) -> str | None:
    """Also among fonts that were installed after matplotlib made its list."""
    from matplotlib import font_manager

    for path in sorted(
        font_manager.findSystemFonts(), key=lambda x: ("sans" not in x.lower(), "bold" in x.lower(), x)
    ):
        if ord(character) in _characters(path):
            with contextlib.suppress(RuntimeError, NotImplementedError):
                font_manager.fontManager.addfont(path)
                return font_manager.FontProperties(fname=path).get_name()
    return None


@contextlib.contextmanager
def falling_back(figure: "Figure") -> Iterator[None]:
    """While the figure is drawn. One warning takes the place of matplotlib's for each character."""
    global _warned
    from matplotlib import font_manager, text

    labels = figure.findobj(text.Text)
    labels += [label for axes in figure.axes for label in (*axes.get_xticklabels(), *axes.get_yticklabels())]
    for label in (label for label in labels if not label.get_text().isascii()):
        known = _characters(font_manager.findfont(label.get_fontproperties()))
        families = {x: _family_with(x) for x in label.get_text() if ord(x) not in known and x.isprintable()}
        label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *filter(None, families.values())])))
        if (lacking := [x for x, family in families.items() if not family]) and not (
            _warned or _in_browser.get()
        ):
            _warned = True
            problem = f"No installed font has {lacking[0]!r}, so plots show a box for it."
            warn([f"{problem} Install one, such as Noto."], stacklevel=4)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
