"""The rows of the speed table. Each module's `RACES` maps a row's title to a function `scale -> Race`.

`scale` is 1, or 10 for ten times the data. At 10 the result is None if the peer would take too long.
"""

from collections.abc import Callable
from typing import NamedTuple


class Verdict(NamedTuple):
    """How the two sides' accuracy compares. `worth` is how many of the peer's fits one of ours equals."""

    text: str
    worth: float = 1.0


class Race(NamedTuple):
    """One job, done by us and by a peer.

    `ours(n)` does the first `n` of `count` fits on every core. `theirs(pool)` gives the peer's warm seconds a
    fit, with a process on every core, and its results. `judge(ours, theirs)` compares the results, and fails
    if ours are less accurate.
    """

    peer: str
    count: int
    ours: Callable
    theirs: Callable
    judge: Callable
