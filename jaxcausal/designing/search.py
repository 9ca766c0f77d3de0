"""The search over sets of units: all of them if they are few, and otherwise by evolution.

A candidate gives each unit its cell, from 1, or 0 if it is not treated.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcausal.core.workers import progress_bar

_ROUNDS, _PARENTS = 40, 60
_FEWEST_CONTROLS = 2


class Rules(NamedTuple):
    """What a design must meet. `sizes` and `share` hold for each cell, and `budget` for all together."""

    cells: int
    sizes: tuple[int, ...]
    share: tuple[float, float]
    budget: float
    unit_shares: np.ndarray
    costs: np.ndarray
    must_treat: np.ndarray
    may_treat: np.ndarray
    may_control: np.ndarray

    def breach(self, candidates: np.ndarray) -> np.ndarray:
        """Zero if a candidate keeps the rules, and larger the further it is from them."""
        treated, allowed = candidates > 0, np.array(self.sizes)
        total = np.maximum(treated @ self.costs / self.budget - 1 - 1e-12, 0)
        total += np.maximum(_FEWEST_CONTROLS - (~treated & self.may_control).sum(axis=1), 0)
        total += (self.must_treat & ~treated).sum(axis=1)
        for cell in range(1, self.cells + 1):
            members = candidates == cell
            share = members @ self.unit_shares
            total += np.abs(members.sum(axis=1)[:, None] - allowed).min(axis=1)
            total += np.maximum(np.maximum(self.share[0] - share, share - self.share[1]) - 1e-12, 0)
        return total


class Found(NamedTuple):
    """The candidates that keep the rules, best first, and how many were tried."""

    candidates: np.ndarray
    scores: np.ndarray
    tried: int


def search(
    score: Callable[[np.ndarray], np.ndarray], rules: Rules, count: int, seed: int, progress: bool | None
) -> Found:
    random, units = np.random.default_rng(seed), len(rules.costs)
    tags = random.integers(2**62, size=units, dtype=np.uint64)
    best, scores, seen = np.zeros((0, units), np.int8), np.zeros(0), np.zeros(0, np.uint64)
    everything = _everything(rules, count)
    with progress_bar(count if everything is None else len(everything), "sets", progress) as bar:
        for number in range(1 if everything is not None else 4 * _ROUNDS):
            wanted = min(count - len(seen), -(-count // (5 if number == 0 else _ROUNDS)))
            if everything is not None:
                new = everything
            elif number == 0:
                new = _at_random(rules, wanted, random)
            else:
                new = _offspring(best[:_PARENTS], rules, 2 * wanted, random)
            # The cells' order does not matter, so their hashes are added.
            hashes = np.sum(
                [((new == cell) @ tags) ** np.uint64(3) for cell in range(1, rules.cells + 1)], axis=0
            )
            fresh = np.sort(np.unique(hashes, return_index=True)[1])
            fresh = fresh[~np.isin(hashes[fresh], seen)][: None if everything is not None else wanted]
            if len(fresh):
                seen, best = np.append(seen, hashes[fresh]), np.vstack([best, new[fresh]])
                scores = np.append(scores, score(new[fresh]))
                order = np.lexsort((scores, rules.breach(best)))[: 20 * _PARENTS]
                best, scores = best[order], scores[order]
                bar.update(len(fresh))
            if len(seen) >= count:
                break
    valid = rules.breach(best) == 0
    return Found(best[valid], scores[valid], len(seen))


def _everything(rules: Rules, most: int) -> np.ndarray | None:
    free, fixed = np.flatnonzero(rules.may_treat & ~rules.must_treat), int(rules.must_treat.sum())
    further = [size - fixed for size in rules.sizes if size >= fixed]
    if rules.cells > 1 or not 0 < sum(math.comb(len(free), size) for size in further) <= most:
        return None
    sets = [list(chosen) for size in further for chosen in itertools.combinations(free, size)]
    candidates = np.tile(rules.must_treat.astype(np.int8), (len(sets), 1))
    candidates[np.repeat(np.arange(len(sets)), list(map(len, sets))), list(itertools.chain(*sets))] = 1
    return candidates


def _at_random(rules: Rules, count: int, random: np.random.Generator) -> np.ndarray:
    """Units are dealt to the cells in turn, those that must be treated first, up to a size or a share."""
    keys = random.random((count, len(rules.costs)), np.float32) - rules.must_treat + 2 * ~rules.may_treat
    order, place = np.argsort(keys, axis=1), np.arange(len(rules.costs))
    dealt = place < rules.cells * random.choice(rules.sizes, (count, 1))
    if rules.share[1] < 1:
        dealt = (rules.unit_shares[order].cumsum(axis=1) <= rules.cells * rules.share[1]) & (
            place < rules.cells * max(rules.sizes)
        )
    dealt &= rules.costs[order].cumsum(axis=1) <= rules.budget
    dealt = (dealt | (place < rules.cells * min(rules.sizes)) | rules.must_treat[order]) & rules.may_treat[
        order
    ]
    candidates = np.zeros(order.shape, np.int8)
    np.put_along_axis(candidates, order, dealt * (1 + place % rules.cells), axis=1)
    return candidates


def _offspring(parents: np.ndarray, rules: Rules, count: int, random: np.random.Generator) -> np.ndarray:
    """One to three changes: a treated unit swaps with any other or, if sizes vary, leaves or is joined."""
    children, rows = parents[random.integers(len(parents), size=count)], np.arange(count)
    for chance in (1, 0.4, 0.2):
        one = np.argmax(random.random(children.shape, np.float32) * (children > 0), axis=1)
        other = random.choice(np.flatnonzero(rules.may_treat), count)
        kind = random.choice(3, count, p=[0.6, 0.2, 0.2]) * (len(rules.sizes) > 1)
        first, second = children[rows, one], children[rows, other]
        changed, new_first = random.random(count) < chance, np.choose(kind, [second, 0 * first, first])
        changed &= (new_first > 0) | ~rules.must_treat[one]
        children[rows, other] = np.where(changed & (kind != 1), first, second)
        children[rows, one] = np.where(changed, new_first, children[rows, one])
    return children


def varied(found: Found, count: int) -> np.ndarray:
    """The best candidates, passing over near copies of a better one while others are left."""
    chosen: list[int] = []
    treated = found.candidates > 0
    for least in (min(2, int(treated[0].sum()) // 2), 0):
        for index in range(len(treated)):
            differences = (treated[index] & ~treated[chosen]).sum(axis=1)
            if len(chosen) < count and index not in chosen and (differences >= least).all():
                chosen.append(index)
    return np.sort(chosen)
