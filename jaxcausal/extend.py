"""Tools for writing a method of your own.

Subclass `jaxcausal.Method`, build the result with these helpers, and `register` the class.
"""

import dataclasses
import inspect
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp

from jaxcausal.core import registry
from jaxcausal.core.description import ColumnKind, Description
from jaxcausal.core.effect import effect_from_draws, effect_from_moments
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import fault, first_fault

__all__ = ["effect_from_draws", "effect_from_moments", "fault", "first_fault", "no_unit_effects", "register"]

MethodClass = TypeVar("MethodClass", bound=type[Method])
_QUESTIONS = ("mcate", "group_difference", "cate", "forecast", "effect_per_dose")


def register(
    cls: MethodClass,
    *,
    name: str,
    title: str | None = None,
    assumptions: str | None = None,
    stored: Mapping[str, type] | None = None,
    columns: Mapping[str, ColumnKind] | None = None,
    season: str | None = None,
    needs_controls: bool | None = None,
    donors: str | None = None,
    residuals: Callable[..., Callable[[Any], Any]] | None = None,
    questions: Sequence[str] | None = None,
) -> MethodClass:
    """Name a method, so that it can be saved, compared, reported and chosen on the command line.

    A subclass of a registered method keeps the rest of its description.

    Args:
        cls: A subclass of `Method`. To be made by name, it must take `level=` and need no other argument.
        name: Lower-case letters, digits and hyphens. Saved studies hold it, so do not change it later.
        title: What summaries call the method; by default its class's name.
        assumptions: What must hold for the estimate to be causal, as clauses joined by semicolons.
        stored: The other classes in the method and its fit, by the names that files give them. Each is a
            dataclass, an Equinox module or a named tuple. `Fit` and the shared types need no entry.
        columns: Options that name columns, which `analyze` then loads as covariates. Each is "regressors" (a
            list), "numbers" (a list of columns that are no regressors), "number" (one such) or "label" (one
            with a value for each unit, given as a code).
        season: The option that holds the season's length.
        needs_controls: Whether there must be a unit that is never treated.
        donors: The option that holds None, or a mask of the units that may be donors. Placebos set it.
        residuals: For conformal inference. `residuals(fit, used, pooled)` returns a function that refits a
            series on the `used` times, the `pooled` ones by their mean only, and gives its residuals.
        questions: Which of `mcate` (effects by group), `group_difference`, `cate`,
            `forecast` and `effect_per_dose` the fit answers, as that of Causal Transfer does.

    Returns:
        `cls`.

    Example:
        >>> class Mine(type(method)):
        ...     pass
        >>> _ = jc.extend.register(Mine, name="mine", title="My synthetic control")
    """
    if not (isinstance(cls, type) and issubclass(cls, Method)) or inspect.isabstract(cls):
        raise TypeError(f"cls must be a subclass of jaxcausal.Method that defines _fit; got {cls!r}.")
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise ValueError(
            f"name must be lower-case letters, digits and hyphens, as in 'my-did'; got {name!r}."
        )
    inherited = registry.describe(cls)
    given: dict[str, Any] = {
        "title": title or cls.__name__,
        "assumptions": assumptions,
        "stored": {**inherited.stored, **(stored or {}), name: cls},
        "columns": columns and {**inherited.columns, **columns},
        "season": season,
        "needs_controls": needs_controls,
        "donors": donors,
        "residuals": residuals,
        "questions": questions and tuple(questions),
    }
    description = dataclasses.replace(
        inherited, name=name, **{k: x for k, x in given.items() if x is not None}
    )
    _check_options(cls, description)
    registry.add(cls, description)
    return cls


def _check_options(cls: Any, description: Description) -> None:
    """A slip here would otherwise surface much later, in a placebo or a save."""
    fields = [field.name for field in dataclasses.fields(cls)]
    season = None if description.season_lengths else description.season
    for option in filter(None, [*description.columns, description.donors, season]):
        if option not in fields:
            raise ValueError(f"{cls.__name__} has no field {option!r}. It has: {', '.join(fields)}.")
    for what, given, known in (
        ("kind of column", description.columns.values(), typing.get_args(ColumnKind)),
        ("question", description.questions, _QUESTIONS),
    ):
        if unknown := [x for x in given if x not in known]:
            raise ValueError(f"{unknown[0]!r} is no {what}. Choose from: {', '.join(known)}.")
    for record in description.stored.values():
        if not isinstance(record, type) or not (
            dataclasses.is_dataclass(record) or hasattr(record, "_fields")
        ):
            raise TypeError(f"stored takes dataclasses, Equinox modules and named tuples; got {record!r}.")


def no_unit_effects(panel: Panel) -> Estimate:
    """The `unit_effects` of a fit that estimates none.

    Args:
        panel: The data being fitted.

    Returns:
        An estimate that is NaN for each unit.

    Example:
        >>> jc.extend.no_unit_effects(panel).value.shape
        (24,)
    """
    return Estimate(*[jnp.full_like(panel.outcome[0], jnp.nan)] * 5)
