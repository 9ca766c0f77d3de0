"""`design`: which units to treat, for how long, and what that could detect."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxcausal import audit
from jaxcausal.core.errors import DataError, counted, listing, option, warn
from jaxcausal.core.method import Method
from jaxcausal.core.registry import describe, or_default
from jaxcausal.designing import choosing
from jaxcausal.reading.arrays import raise_for_status, to_panel
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.options import key_of, whole_number
from jaxcausal.reading.precision import double_precision
from jaxcausal.reading.request import PerUnit, Request, as_tuple
from jaxcausal.report.checks.shortlist import Design, described
from jaxcausal.study.checking import before_treatment
from jaxcausal.study.design_command import estimate_command, flags_of
from jaxcausal.study.design_limits import Limits, have_history, rules_for
from jaxcausal.study.fitting import as_judged
from jaxcausal.study.preparation import prepare


def design(
    data: Any,
    method: Method | None = None,
    *,
    time: Any,
    size: int | Iterable[int] | None = None,
    share: float | tuple[float, float] | None = None,
    duration: int | Iterable[int] | None = None,
    cells: int = 1,
    must_treat: Any = None,
    never_treat: Any = None,
    never_control: Any = None,
    budget: float | None = None,
    costs: str | Mapping[Any, float] | None = None,
    effect: float | None = None,
    target: float = 0.8,
    candidates: int = 100_000,
    shortlist: int = 5,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Design:
    """Search a history for the units in which a test would detect the smallest effect.

    The earlier three fifths of the history choose the designs. Their power is measured on the rest.

    Args:
        data, method, time, seed: As for `analyze`.
        size: How many units each cell treats, or a list of the sizes allowed. By default a tenth of them.
        share: Each cell's share of the total outcome, roughly, or its least and greatest.
        duration: The test's length in steps, or a list to choose from. By default an eighth of the history.
        cells: How many disjoint groups are tested at once.
        must_treat, never_treat, never_control: Units that must be treated, must not be, or may not be
            controls.
        budget, costs: The most to spend on all cells, and what treating each unit costs: a mapping, or a
            column with one value for each unit.
        effect: The lift hoped for, such as 0.05. The shortest duration that detects it is chosen.
        target: The power at which an effect counts as detectable.
        candidates: How many sets to screen at most.
        shortlist: How many designs to report.
        executor: A `dask.distributed.Client` to compute the fits on.
        progress: Whether to show progress bars. By default only on a terminal, and for long work.
        options: The data arguments of `analyze`. Times from a real treatment on are not used.

    Returns:
        The shortlist. `best` names the units to treat, and `command` estimates the effect afterwards.

    Example:
        >>> len(jc.design(table, method, time="day", wide=True, size=2, duration=4, shortlist=1).best)
        2
    """
    matrices = {name: options.pop(name, None) for name in ("graph", "pools")}
    request = Request(time=time, **options)
    method, dataset = prepare(
        data, or_default(method), with_costs(request, costs), needs_treatment=False, **matrices
    )
    warn(dataset.notices, stacklevel=2)
    found = choose(
        method,
        dataset,
        request,
        Limits(size, share, cells, must_treat, never_treat, never_control, budget, costs),
        duration=duration,
        effect=effect,
        target=target,
        candidates=candidates,
        shortlist=shortlist,
        seed=seed,
        executor=executor,
        progress=progress,
    )
    warn(found.warnings, stacklevel=2)
    return found


def with_costs(request: Request, costs: Any) -> Request:
    """A column of costs is read in the place of spend, which a design has no use for."""
    return dataclasses.replace(request, cost=PerUnit(costs) if isinstance(costs, str) else None)


def choose(
    method: Method,
    data: Dataset,
    request: Request,
    limits: Limits,
    *,
    duration: Any,
    effect: float | None,
    target: float,
    candidates: int,
    shortlist: int,
    seed: int,
    executor: Any = None,
    progress: bool | None = None,
    method_flags: str | None = None,
) -> Design:
    """`method_flags` names the method on the command line."""
    history, step = before_treatment(data), data.timeline.period
    times = len(history.outcome)
    durations = np.unique(
        [whole_number(option("duration"), x) for x in as_tuple(duration)] or [max(times // 8, 1)]
    )
    if times < (least := choosing.least_history(durations.max())):
        raise DataError(
            f"A test of {counted(durations.max(), step)} needs a history of {least:,} to choose and judge "
            f"its design, but there are {times:,}. Add earlier data, or shorten the {option('duration')}."
        )
    for name, value in (("target", target), ("effect", 0.5 if effect is None else effect)):
        if not 0 < value < (1 if name == "target" else np.inf):
            raise DataError(
                f"{option(name)} must be a share, such as {0.8 if name == 'target' else 0.05}; got {value!r}."
            )
    outcome, description = np.exp(history.outcome) if data.log else history.outcome, describe(method)
    rules = rules_for(limits, data, outcome[: choosing.first_held_out(times, durations.max())], method)
    usable = rules.may_treat | rules.may_control
    tries = whole_number(option("candidates"), candidates)
    search_seed = whole_number(option("seed"), seed, 0, 2**63 - 1)
    found = choosing.screened(np.where(usable, outcome, 1), rules, durations, tries, search_seed, progress)
    if not len(found.candidates):
        raise DataError(
            f"None of the {found.tried:,} sets tried meets every limit and leaves two controls. Loosen "
            f"{option('size')}, {option('share')} or {option('budget')}, or free some units."
        )
    with double_precision():
        result = choosing.shortlist(
            as_judged(method),
            to_panel(history),
            key_of(seed),
            found,
            durations=durations,
            count=whole_number(option("shortlist"), shortlist),
            target=target,
            effect=effect,
            is_log=data.log,
            may_control=rules.may_control,
            executor=executor,
            progress=progress,
        )
    if not isinstance(result, choosing.Shortlist):
        first = int(np.argmax(result.status > 0))
        raise_for_status(
            result._replace(status=result.status[first].clip(0), culprit=result.culprit[first]), data
        )
        raise DataError(
            "The best sets' outcomes are missing or zero in the later times. Leave those units out."
        )
    flags, warnings = (method_flags, []) if method_flags is not None else flags_of(method)
    flags += " --set estimand=att" * bool(description.estimand)
    commands = [
        estimate_command(data, request, flags, result, cell, rules.may_control)
        for cell in range(1, rules.cells + 1)
    ]
    if not usable.all() and (
        idle := [data.units[x] for x in np.flatnonzero(~have_history(outcome[: result.held_out_from]))]
    ):
        warnings.append(f"Left out for having little or nothing in the earlier history: {listing(idle)}.")
    return described(
        result,
        method,
        data,
        rules,
        target=target,
        effect=effect,
        commands=commands,
        findings=audit.before_fit(history, method),
        warnings=warnings,
        seed=seed,
    )
