"""The rows of the speed table. Each module's `RACES` maps a row's title to a function `scale -> Race`.

`scale` is 1, or 10 for ten times the data. Only the rows that `bench.speed.MAIN_ROWS` names are run at 10.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcausal.core.workers import core_count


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


def in_parts(function, outcomes, *arguments, repeats):
    """The side of a peer that times itself, on a part of the outcomes for each core."""

    def theirs(pool):
        runs = []
        for _ in range(repeats):
            jobs = [
                pool.submit(function, part, *arguments) for part in np.array_split(outcomes, core_count())
            ]
            seconds, found = zip(*(job.result() for job in jobs), strict=True)
            runs.append(max(seconds))
        return min(runs) / len(outcomes), np.concatenate(found).T

    return theirs
