"""The command that estimates a designed test's effect once it has run."""

import dataclasses
import inspect
import shlex
from typing import Any

import numpy as np

from jaxcausal.core.registry import DEFAULT, describe, method_class
from jaxcausal.designing import choosing
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request


def flags_of(method: Any) -> tuple[str, list[str]]:
    """The flags that rebuild a method, and a warning if they cannot."""
    method = method.method if describe(method).wrapped else method
    name = describe(method).name
    flags = "" if name == DEFAULT else f" --method {name}"
    try:
        usual = method_class(name)()
        parameters = inspect.signature(type(usual).__init__).parameters
        names = [x for x in parameters if x in vars(usual) and x != "donors"]
        changed = {
            x: getattr(method, x) for x in names if repr(getattr(method, x)) != repr(getattr(usual, x))
        }
        flags += "".join(f" --set {shlex.quote(f'{x}={value}')}" for x, value in changed.items())
        rebuilt = vars(type(usual)(**changed))
        if all(
            repr(value) == repr(getattr(method, x))
            for x, value in rebuilt.items()
            if getattr(type(usual), x, ...) is ... and x != "donors"
        ):
            return flags, []
    except (TypeError, ValueError):
        pass
    return flags, [
        "The command cannot spell all of this method's options. Add them with --set, or use analyze."
    ]


def estimate_command(
    data: Dataset,
    request: Request,
    method_flags: str,
    result: choosing.Shortlist,
    cell: int,
    may_control: np.ndarray,
) -> str:
    """For a test that begins as the data end. The other cells and the barred controls are left out."""
    cells, names = result.cells[0], np.array(data.units, object)
    test = data.timeline.following(int(result.durations[result.duration]))
    afterwards = dataclasses.replace(
        request,
        treatment=None,
        treated=tuple(names[cells == cell]),
        start=test.label(0),
        end=test.label(-1),
        exclude=(*request.exclude, *names[(cells != cell) & ((cells > 0) | ~may_control)]),
        until=None,
    )
    file = shlex.quote(data.source) if data.source not in ("", "-") else "FILE"
    return f"jaxcausal estimate {file} {afterwards.flags()}{method_flags}"
