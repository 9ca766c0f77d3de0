"""A sweep's outputs as columns, and which part of them each failure spoils."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

MOST_COLUMNS = 32  # A longer output, such as a whole series, stays out of the tables.
FLAGS = ("ok", "status")


class Column(NamedTuple):
    """The output `parent.field`, or one entry of it. Every array has the sweep's shape.

    A flag, "ok" or "status", speaks for all beside and below it. The nearest names the `part` that the column
    belongs to. With none, that is its parent, or else itself. `status` is 0 where none says why it `failed`.
    """

    parent: str
    field: str
    entry: tuple[int, ...]
    values: np.ndarray
    part: str
    is_flagged: bool
    failed: np.ndarray
    status: np.ndarray

    @property
    def name(self) -> str:
        return indexed(".".join(filter(None, (self.parent, self.field))), self.entry)


def indexed(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index) or ''}"


def is_long(leaf: np.ndarray, rank: int) -> bool:
    return math.prod(leaf.shape[rank:]) > MOST_COLUMNS


def lineage(parent: str) -> list[str]:
    """From the whole result down to this parent."""
    steps = parent.split(".") if parent else []
    return [".".join(steps[:depth]) for depth in range(len(steps) + 1)]


def _is_bad(name: str, flag: np.ndarray) -> np.ndarray:
    return flag == 0 if name.endswith("ok") else flag != 0


def _anywhere(mask: np.ndarray, rank: int) -> np.ndarray:
    return np.asarray(mask.any(axis=tuple(range(rank, mask.ndim))))


def any_failed(outputs: Mapping[str, np.ndarray], rank: int) -> np.ndarray:
    """By the flags of whole cells; with none, by any flag or NaN."""
    flags = [_is_bad(name, leaf) for name, leaf in outputs.items() if name.rpartition(".")[2] in FLAGS]
    masks = [x for x in flags if x.ndim == rank] or [*flags, *map(np.isnan, outputs.values())]
    return np.any([_anywhere(mask, rank) for mask in masks], axis=0)


def columns(outputs: Mapping[str, np.ndarray], rank: int) -> Iterator[Column]:
    """An output with no flag fails where it is NaN.

    A comparison with NaN is silently false, so an indicator also fails where an output beside it is NaN.
    """
    short = {name: leaf for name, leaf in outputs.items() if not is_long(leaf, rank)}
    has_nan: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((), bool))
    for name, leaf in short.items():
        has_nan[name.rpartition(".")[0]] = has_nan[name.rpartition(".")[0]] | _anywhere(np.isnan(leaf), rank)
    for name, leaf in short.items():
        parent, _, field = name.rpartition(".")
        above = (f"{ancestor}.{flag}".removeprefix(".") for ancestor in lineage(parent) for flag in FLAGS)
        flags = {x: short[x] for x in above if x in short and leaf.shape[: short[x].ndim] == short[x].shape}
        for index in np.ndindex(leaf.shape[rank:]):
            values, status = leaf[(..., *index)], np.zeros(leaf.shape[:rank], int)
            part, failed = parent or indexed(field, index), np.zeros(status.shape, bool)
            for flag, whole in flags.items():
                own = whole[(..., *index[: whole.ndim - rank])]
                part = indexed(flag.rpartition(".")[0], index[: whole.ndim - rank])
                failed = failed | _is_bad(flag, own)
                status = (
                    np.where(own != 0, np.nan_to_num(own).astype(int), status)
                    if flag.endswith("status")
                    else status
                )
            if not flags:
                is_indicator = ((values == 0) | (values == 1) | np.isnan(values)).all()
                failed = has_nan[parent] if is_indicator else np.isnan(values)
            yield Column(parent, field, index, values, part, bool(flags), failed, status)


def parts(found: list[Column]) -> dict[str, Column]:
    """A column for each part, which has failed wherever any of the part's has."""
    merged: dict[str, Column] = {}
    for column in found:
        other = merged.get(column.part, column)
        merged[column.part] = column._replace(failed=column.failed | other.failed)
    return merged
