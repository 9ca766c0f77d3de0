"""The options that shape the model, and the steps by which AIC settles those that are left open."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.core.method import check_choice, check_count
from jaxcausal_kernels.statespace import components, families
from jaxcausal_kernels.statespace.component import Component, Term, scaled_component, terms_of

FEATURES = ("slope", "moving level", "moving slope", "ar", "season", "finer season", "controls")
TRENDS = {
    "drift": ("slope", "moving level"),
    "straight": ("slope",),
    "level": ("moving level",),
    "constant": (),
    "local_linear": ("slope", "moving level", "moving slope"),
}
FAMILIES = {
    "gaussian": None,
    "poisson": families.Poisson,
    "negative_binomial": families.NegativeBinomial,
    "binomial": families.Binomial,
    "student_t": families.StudentT,
}
COUNTED = ("poisson", "negative_binomial", "binomial")
_COARSE_HARMONICS, _MOST_HARMONICS = 2, 6

# A saved study names the function that makes each of a user's components, and can name no other.
_MAKERS: dict[str, Any] = {name: getattr(components, name) for name in components.__all__[1:]} | {
    "stationary_slope_trend": components.reverting_trend,
    "own": scaled_component,
}

Step = dict[str, bool]  # The features that a candidate sets. The others are as in the best so far.


def check_family(family: Any) -> str | None:
    if family is None:
        return None
    if isinstance(family, families.Family):
        family = next((name for name, cls in FAMILIES.items() if cls is type(family)), family)
    elif isinstance(family, str):
        plain = {name.replace("_", ""): name for name in FAMILIES} | {"normal": "gaussian"}
        family = plain.get("".join(filter(str.isalpha, family.lower())), family)
    return check_choice("family", family, tuple(FAMILIES))


def check_periods(period: Any) -> tuple[float, ...] | None:
    if period is None:
        return None
    periods = np.atleast_1d(period)
    if periods.dtype.kind not in "iuf" or not np.all((periods == 1) | (periods >= 2) & (periods < np.inf)):
        raise ValueError(f"period must be 1 for none, or lengths of at least 2; got {period!r}.")
    return tuple(float(x) for x in periods if x > 1)


def check_harmonics(harmonics: Any, periods: tuple[float, ...] | None) -> tuple[int, ...] | None:
    if harmonics is None:
        return None
    counts = tuple(check_count("harmonics", x) for x in np.atleast_1d(harmonics).tolist())
    if not periods or len(counts) not in (1, len(periods)):
        raise ValueError(f"harmonics needs a period, and one number for all or for each; got {harmonics!r}.")
    return counts * (len(periods) // len(counts))


def waves(periods: Sequence[float], harmonics: Sequence[int] | None) -> list[tuple[float, int, bool]]:
    """Each wave's period and harmonic, and whether AIC may drop it. A frequency counts once."""
    found: dict[float, tuple[float, int, bool]] = {}
    for period, most in sorted(zip(periods, harmonics or [_MOST_HARMONICS] * len(periods), strict=True)):
        for j in range(1, min(most, int(period // 2)) + 1):
            found.setdefault(round(j / period, 12), (period, j, not harmonics and j > _COARSE_HARMONICS))
    return list(found.values())


def plan(trend: str | None, ar: int | None, offered: Sequence[str], doubtful: Sequence[str]) -> list[Step]:
    """From the model with every `offered` regressor, try to drop the `doubtful`, then each trend, then AR."""
    names = list(TRENDS) if trend is None else [trend]
    names = [name for name, own in TRENDS.items() if "slope" in own] if trend == "linear" else names
    first, *others = ({x: x in TRENDS[name] for x in TRENDS["local_linear"]} for name in names)
    steps = [{x: x in offered for x in FEATURES} | first | {"ar": bool(ar)}]
    steps += [
        {x: False} | ({"finer season": False} if x == "season" else {}) for x in doubtful if x in offered
    ]
    return steps + others + [{"ar": True}] * (ar is None)


def as_stored(component: Component) -> tuple[Term, ...]:
    if not isinstance(component, Component):
        raise TypeError(f"components must be from jc.kernels.components; got {type(component).__name__}.")
    names = {maker: name for name, maker in _MAKERS.items()}
    return tuple(dataclasses.replace(term, make=names[term.make]) for term in terms_of(component))  # type: ignore[arg-type]


def as_built(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    return tuple(dataclasses.replace(term, make=_MAKERS[term.make]) for term in terms)  # type: ignore[index]
