"""Whether a folder belongs to this sweep.

Each traced program's fingerprint is stored, so that any edit shows. Another release or machine may trace the
same function otherwise. Then the function's source is compared, and stored cells are computed again.
"""

import contextlib
import functools
import hashlib
import inspect
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcausal.cache import keys
from jaxcausal.core import workers
from jaxcausal.core.errors import listing
from jaxcausal.sweeps.cells import Cells
from jaxcausal.sweeps.folder import Folder
from jaxcausal.sweeps.plan import Plan
from jaxcausal.sweeps.scores import ADDED_IN_VERSION_2
from jaxcausal.sweeps.stages import Record, Stage
from jaxcausal_kernels.platforms import default_platform

# How many of a program's stored cells have been computed again after each round. A change to one cell in
# twenty escapes them all once in half a million times.
_ROUNDS, _MOST_SECONDS = (4, 16, 64, 256), 10


def check_design(folder: Folder, stored: Stage, wanted: Stage) -> None:
    """A sweep must lie within the folder's, or else hold it."""
    outputs = wanted.record["outputs"]
    if stored.record["version"] == 1:
        known = [name for name, _, _ in stored.record["outputs"]]
        outputs = [x for x in outputs if x[0] in known or x[0].rpartition(".")[2] not in ADDED_IN_VERSION_2]
    for what, old, new in (
        ("key", stored.record["key"], wanted.record["key"]),
        (f"grid, whose axes are {stored.names}", stored.names, wanted.names),
        (f"paired axes, which are {stored.paired}", stored.paired, wanted.paired),
        ("outputs", stored.record["outputs"], outputs),
    ):
        if old != new:
            raise _foreign(folder, what)
    if stored.holds(wanted):
        return
    for (name, values), found in zip(stored.record["grid"], stored.places_in(wanted), strict=True):
        if lacking := [value for value, place in zip(values, found, strict=True) if place < 0]:
            raise _foreign(folder, "grid", f"To grow it, keep {listing(lacking)} in {name!r} too. Or give")
    if (count := stored.shape[-1]) > wanted.shape[-1]:
        raise _foreign(folder, "replications", f"To grow its grid, ask for {count:,} or more. Or give")


def _first(stage: Stage) -> Stage:
    return _first(stage.previous) if stage.previous else stage


def check_programs(
    folder: Folder, plan: Plan, cells: Cells, compute: Callable[[np.ndarray], dict[str, np.ndarray]]
) -> dict[str, Record]:
    """Refuse an edited function. Returns what the folder should learn of the programs that are new to it."""
    known, source, new, moved = folder.programs(), _source(plan.function), {}, False
    is_edited = bool(known) and source not in [record["source"] for record in known.values()]
    stored, is_unproven = np.flatnonzero(cells.done), False
    programs = plan.program_of(stored)
    for program, fingerprint in enumerate(plan.fingerprints):
        name, digest, own = (
            _name(plan, program),
            fingerprint and fingerprint.digest,
            stored[programs == program],
        )
        if name in known:
            is_whole = fingerprint and fingerprint.closed
            if known[name]["digest"] != digest or not (is_whole or _agree(cells, own, compute, 1e-6)):
                raise _edited(folder)
        elif _agree(cells, own, compute, 1e-3):
            new[name], is_unproven = {"digest": digest, "source": source}, is_unproven or len(own) > 0
        else:
            moved = True
    if moved and is_edited:
        raise _edited(folder)
    if moved or (is_unproven and is_edited):
        release = _first(cells.sweep).record.get("written_by", "0.1.0")
        finding = (
            "now gives other results" if moved else "has other source, though no result was seen to move"
        )
        warnings.warn(
            f"{folder.path} was begun by jaxcausal {release}, with other libraries or hardware, and the "
            f"function {finding}. Its stored cells are kept. If it was edited, use a new folder.",
            stacklevel=4,
        )
    return new


def add_programs(folder: Folder, records: dict[str, Record]) -> None:
    for name, record in records.items():
        if folder.add_program(name, record)["digest"] != record["digest"]:  # Another run was first.
            raise _edited(folder)


def _sha(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _name(plan: Plan, program: int) -> str:
    """It stands for all that may change a trace, but for the function."""
    places = zip(plan.structural.values(), plan.programs[program], strict=True)
    point = [(axis.marks[i], axis.marks[:i].count(axis.marks[i])) for axis, i in places]
    return _sha((keys.machine(), default_platform(), workers.current_settings(), point, plan.example[1]))[:24]


def _source(function: Any) -> str:
    """A digest of the function's text, and of the functions of its module and the numbers that it names."""
    texts: list[str] = []
    seen: list[Any] = []

    def is_wanted(value: Any) -> bool:
        return (
            inspect.isfunction(value)
            and value not in seen
            and value.__module__ == [*seen, value][0].__module__
        )

    def visit(value: Any) -> None:
        if isinstance(value, int | float | str):
            texts.append(repr(value))
        elif isinstance(value, functools.partial):
            for part in (value.func, *value.args, *value.keywords.values()):
                visit(part)
        elif is_wanted(value := inspect.unwrap(value)):
            seen.append(value)
            with contextlib.suppress(OSError, ValueError):  # A prompt keeps no source.
                named = inspect.getclosurevars(value)
                for _, part in sorted({**named.globals, **named.nonlocals}.items()):
                    visit(part)
                texts.append(inspect.getsource(value))

    visit(function)
    return _sha(texts)


def _agree(cells: Cells, stored: np.ndarray, compute: Callable, tolerance: float) -> bool:
    """Whether some of these cells come out as they were stored."""
    order, deadline = np.random.default_rng(0).permutation(stored), None
    outputs = [name for name, _, _ in _first(cells.sweep).record["outputs"]]
    for chosen in filter(len, np.split(order, _ROUNDS)[:-1]):
        found = compute(chosen)
        for name in outputs:
            old, new = cells.outputs[name][chosen].astype(complex), found[name]
            size = np.abs(old[np.isfinite(old)]).sum() / old.size if old.size else 0
            if not np.allclose(new, old, tolerance, tolerance * size, equal_nan=True):
                return False
        deadline = deadline or time.monotonic() + _MOST_SECONDS  # The first round compiles.
        if time.monotonic() > deadline:
            break
    return True


def _edited(folder: Folder) -> ValueError:
    return _foreign(folder, "function, whose code or constants have changed")


def _foreign(folder: Folder, difference: str, remedy: str = "Give") -> ValueError:
    return ValueError(
        f"{folder.path} belongs to another sweep: it differs in its {difference}. "
        f"{remedy} this sweep a new folder, or read that one with jaxcausal.load."
    )
