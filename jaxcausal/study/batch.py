"""The same study for each part of a table, fitted as one batch."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcausal import audit
from jaxcausal.checks.calibration import Calibrated
from jaxcausal.checks.calibration.pooling import Calibration
from jaxcausal.core import workers
from jaxcausal.core.batching import map_batch
from jaxcausal.core.errors import DataError, FitError
from jaxcausal.core.method import Fit, Method, check_choice, check_method
from jaxcausal.core.panel import Panel
from jaxcausal.core.registry import describe
from jaxcausal.core.waiting import waiting
from jaxcausal.reading.arrays import raise_for_status, to_numpy
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.precision import double_precision
from jaxcausal.reading.request import Request
from jaxcausal.reading.sources import name_of
from jaxcausal.reading.splitting import Name, split
from jaxcausal.study.fitting import Job, check_clustering, needs_placebos, usable
from jaxcausal.study.preparation import prepare, with_named_columns
from jaxcausal.study.studies import Studies
from jaxcausal.study.study import Study
from jaxcausal_kernels import loops
from jaxcausal_kernels.platforms import default_platform

Prepared = tuple[Method, Dataset]
# A part is padded to at most this many times its length or width, so that few sizes are compiled.
_MOST_PADDING = 4


def analyze_by(
    source: Any,
    method: Method,
    request: Request,
    by: Sequence[str],
    seed: int,
    calibrate: bool | None,
    matrices: Mapping[str, Any],
    given: Collection[str] | None = None,
) -> Studies:
    """For a method that was asked for by name, `given` names the options that a table may not choose."""
    check_method(method)
    check_choice("calibrate", calibrate, (True, False, None))
    prepared: dict[Name, Prepared] = {}
    found: dict[Name, Study | Exception] = {}
    with waiting("Reading"):
        parts = split(source, with_named_columns(method, request), by)
        for name, part in parts.items():
            try:
                one, data = prepare(
                    part, method, dataclasses.replace(request, where=part.request.where), **matrices
                )
                check_clustering(one, data, calibrate)
                data = dataclasses.replace(data, source=name_of(source))
                prepared[name] = (
                    (one, data) if given is None else describe(one).apply("settle", one, data, given)
                )
            except ValueError as error:
                found[name] = error
    with double_precision():
        for jobs in _alike(prepared, seed, found):
            for name, result in _fits(jobs, needs_placebos(method, calibrate)).items():
                found[name] = _study(jobs[name], *prepared[name], result, seed, calibrate)
    if isinstance(first := found[name := next(iter(parts))], Exception) and not any(
        isinstance(result, Study) for result in found.values()
    ):
        first.args = (f"No study could be made. For {name!r}: {first}",)
        raise first
    return Studies({name: found[name] for name in parts}, tuple(by), request.flags())


def _alike(prepared: Mapping[Name, Prepared], seed: int, failed: dict[Name, Any]) -> list[dict[Name, Job]]:
    """Groups of jobs that share a compiled program."""
    shapes = {name: data.outcome.shape for name, (_, data) in prepared.items()}
    largest = np.max(list(shapes.values()) or [(1, 1)], axis=0)
    bands = {
        name: tuple(int(math.log(x, _MOST_PADDING)) for x in largest / own) for name, own in shapes.items()
    }
    sizes: dict[tuple[int, ...], Any] = defaultdict(int)
    for name, band in bands.items():
        sizes[band] = np.maximum(sizes[band], shapes[name])
    groups: dict[Any, dict[Name, Job]] = defaultdict(dict)
    for name, (method, data) in prepared.items():
        try:
            job = Job(method, data, seed, sizes[bands[name]].tolist())
        except ValueError as error:
            failed[name] = error
            continue
        leaves, structure = jax.tree.flatten((job.method, job.panel))
        groups[structure, *map(np.shape, leaves)][name] = job
    return list(groups.values())


def _fit(
    with_placebos: bool, key: PRNGKeyArray, item: tuple[Method, Panel]
) -> tuple[Fit, Calibration | None]:
    method, panel = item
    if not with_placebos:
        return method.fit(panel, key), None
    found = Calibrated(method).fit(panel, key)
    return method.fit(panel, key) if describe(method).estimate_only else found.model, Calibration.of(found)


_fit_alone = loops.program(_fit, static_argnums=0)
_fit_in_lanes = {flag: partial(_fit, flag) for flag in (False, True)}


def _fits(jobs: dict[Name, Job], with_placebos: bool) -> dict[Name, Any]:
    """Each job's fit and calibration, or the error of a method that refuses data of this shape."""
    try:
        return (_on_cores if default_platform() == "cpu" else _in_lanes)(jobs, with_placebos)
    except ValueError as error:
        return dict.fromkeys(jobs, error)


def _on_cores(jobs: dict[Name, Job], with_placebos: bool) -> dict[Name, Any]:
    """By a kept program, which a later process need not compile."""
    first = next((job for job in jobs.values() if not job.is_complete), next(iter(jobs.values())))

    def fit(name: Name) -> Any:
        return to_numpy(_fit_alone(with_placebos, first.key, (jobs[name].method, jobs[name].panel)))

    with first.running(f"Fitting {len(jobs):,} series", least=1):
        threads = workers.thread_count(
            partial(_fit_alone.trace, with_placebos, first.key, (first.method, first.panel))
        )
        return dict(workers.map_on_cores(fit, list(jobs), threads))


def _in_lanes(jobs: dict[Name, Job], with_placebos: bool) -> dict[Name, Any]:
    items = jax.tree.map(lambda *x: np.stack(x), *((job.method, job.panel) for job in jobs.values()))
    fits = to_numpy(map_batch(_fit_in_lanes[with_placebos], next(iter(jobs.values())).key, items))
    return {name: jax.tree.map(lambda x, i=i: x[i, ...], fits) for i, name in enumerate(jobs)}


def _study(job: Job, method: Method, data: Dataset, result: Any, seed: int, calibrate: bool | None) -> Any:
    """Or else the error that `analyze` would have raised."""
    if isinstance(result, Exception):
        return result
    fit, calibration = job.real_fit(result[0]), result[1]
    try:
        with audit.explaining_errors(data, method):
            raise_for_status(fit, data)
    except (DataError, FitError) as error:
        return error
    study = Study(fit=fit, method=method, data=data, seed=int(seed), calibrate=calibrate)
    if calibration:
        vars(study)["_calibration"] = usable(job.real_calibration(calibration), method)
    return study
