"""A fit with its labels."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal import audit
from jaxcausal.checks.calibration.pooling import Calibration
from jaxcausal.core.effect import Effect
from jaxcausal.core.errors import DataError, listing, require
from jaxcausal.core.files import PathLike
from jaxcausal.core.method import Method, level_of
from jaxcausal.core.panel import Panel
from jaxcausal.core.registry import describe
from jaxcausal.core.verdict import Verdict
from jaxcausal.reading.arrays import to_numpy_panel
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.precision import double_precision
from jaxcausal.report import answer, calibration, frames, plots, queries, study_page, summary
from jaxcausal.report.presenter import presenter_for
from jaxcausal.report.view import Sensitivity
from jaxcausal.report.writing import csv_text, json_text, plain, write_text
from jaxcausal.study import groups, parts, sensitivity, storage
from jaxcausal.study.deciding import decide
from jaxcausal.study.fitting import calibration_of
from jaxcausal.study.study_checks import StudyChecks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study(StudyChecks):
    """What `analyze` and `load` return.

    Attributes:
        fit: The method's own result, with NumPy arrays as leaves.
        method: With the options that the table settled.
        data: The table as it was read.
        seed: Of the fit and of its checks.
        calibrate: As given to `analyze`.

    Example:
        >>> study.units[:2], study.tables
        (('store 0', 'store 1'), ('series', 'summary', 'weights', 'verdict'))
    """

    fit: Any
    method: Method
    data: Dataset
    seed: int
    calibrate: bool | None = None

    @property
    def times(self) -> pd.Index:
        """The labels of the fit's time axis."""
        return self.data.timeline.times

    @property
    def units(self) -> tuple[str, ...]:
        """The labels of the fit's unit axis."""
        return self.data.units

    @property
    def level(self) -> float:
        """The probability of the intervals."""
        return level_of(self.method)

    @property
    def panel(self) -> Panel:
        """The arrays that the method was given."""
        with double_precision():
            return to_numpy_panel(self.data)

    @property
    def notices(self) -> tuple[str, ...]:
        """What was filled in, assumed or left out while reading."""
        return self.data.notices

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit."""
        own = presenter_for(self.method).warnings(self)
        return (*self.data.warnings, *self._findings, *summary.common_warnings(self), *own)

    @functools.cached_property
    def _findings(self) -> tuple[str, ...]:
        gaps = plots.pre_period_gaps(self)
        return (*audit.before_fit(self.data, self.method), *audit.after_fit(self.data, self.method, gaps))

    @functools.cached_property
    def _calibration(self) -> Calibration | str:
        return calibration_of(self.method, self.fit, self.data, self.seed, self.calibrate)

    @property
    def calibrated(self) -> Effect | None:
        """The fit's effect with the intervals of `Calibrated`, or None; the summary then says why.

        The placebos are fitted when this is first needed, as it is by a summary, plot, report or file.
        """
        return None if isinstance(self._calibration, str) else self._calibration.effect

    @functools.cached_property
    def verdict(self) -> Verdict:
        """The answer that every summary, page and command gives.

        Its `average` over the treated cells, `total`, `relative` and `return_on_spend` each have a `value`,
        `lower`, `upper` and `p_value`. They are in the outcome's own units, even with `log`. `interval` is
        "calibrated", or "model" if `calibrated` is None.
        """
        found = self._calibration
        return (
            self._own_verdict if isinstance(found, str) else decide(self.method, self.fit, self.data, found)
        )

    @functools.cached_property
    def _own_verdict(self) -> Verdict:
        return decide(self.method, self.fit, self.data, None)

    @functools.cached_property
    def _anticipation(self) -> Verdict | str | None:
        return parts.anticipation(self)

    @functools.cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        """Those that need no placebos."""
        effect = self.fit.effect
        tables = {"series": calibration.series(self, effect), "summary": frames.totals(effect, self.data.log)}
        if len(units := frames.by_label(self.fit.unit_effects, self.units, "unit")) > 1:
            tables["units"] = units
        return tables | presenter_for(self.method).tables(self)

    @functools.cached_property
    def _refitted(self) -> dict[str, pd.DataFrame]:
        """The tables of the arms and the groups, where the request asked for them."""
        found = {}
        with contextlib.suppress(DataError):  # Their own calls say why.
            if len(self.data.arms) > 1:
                found["arms"] = self._arms
            labels = describe(self.method).named_columns(self.method, "label")
            columns = [name for name in self.data.groups if name not in labels]
            if columns and "groups" not in self._tables:
                found["groups"] = pd.concat(
                    {name: self.effects_by(name) for name in columns}, names=["column"]
                )
        return found

    @functools.cached_property
    def _arms(self) -> pd.DataFrame:
        return groups.arms(self)

    @functools.cached_property
    def _sensitivity(self) -> Sensitivity | None:
        with contextlib.suppress(DataError):
            return sensitivity.sensitivity(self)
        return None

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that `to_frame` and `to_csv` take for this study."""
        is_anticipated = self.data.anticipated is not None and isinstance(self._anticipation, Verdict)
        return (*self._tables, "verdict", *["anticipation"] * is_anticipated, *self._refitted)

    @property
    def plots(self) -> tuple[str, ...]:
        """The kinds that `plot` takes for this study."""
        return tuple(plots.available(self))

    def summary(self) -> summary.Summary:
        """The estimates, what they mean in plain words, and what they assume.

        Returns:
            Text, which a prompt shows without quotes.

        Example:
            >>> "statistically significant" in " ".join(study.summary().split())
            True
        """
        return summary.summarise(self)

    def to_frame(self, table: str = "series") -> pd.DataFrame:
        """One of the study's tables.

        Args:
            table: One of `tables`; by default the effects at each time.

        Returns:
            A pandas frame. If it has intervals, `attrs["interval"]` says whether they are "calibrated" or the
            "model"'s own. Those of "verdict", "anticipation" and "units" are calibrated if the study is.

        Example:
            >>> list(study.to_frame("summary").index)
            ['overall', 'cumulative', 'relative']
        """
        if table not in self._tables and table not in self.tables:
            raise ValueError(f"This study has no table {table!r}; it has {listing(self.tables, 20)}.")
        if table not in self._tables and table in self._refitted:
            return self._refitted[table].copy()
        if table not in self._tables:
            verdict: Any = self.verdict if table == "verdict" else self._anticipation
            return frames.labelled(answer.frame(verdict), verdict.interval)
        if table == "units" and not isinstance(found := self._calibration, str):
            return frames.labelled(frames.by_label(found.unit_effects, self.units, "unit"), "calibrated")
        return frames.labelled(
            self._tables[table], "calibrated" if describe(self.method).calibrated else "model"
        )

    def to_csv(self, path: PathLike, table: str = "series") -> None:
        """Write one of the study's tables.

        Args:
            path: The file to write. It appears whole or not at all.
            table: One of `tables`; by default the effects at each time.

        Example:
            >>> study.to_csv("weights.csv", "weights")
        """
        write_text(path, csv_text(self.to_frame(table)))

    def to_dict(self) -> dict[str, Any]:
        """The whole result as plain Python values.

        Returns:
            The object that `jaxcausal estimate --json` prints.

        Example:
            >>> study.to_dict()["treated"]
            ['store 0']
        """
        series = self.to_frame().set_axis(pd.Index(self.data.timeline.labels, name="time"))
        tables = {name: self.to_frame(name) for name in self.tables}
        others = {name: frame for name, frame in tables.items() if name not in ("series", "summary")}
        return plain(
            {
                "method": describe(self.method).name,
                "status": "ok",
                "level": self.level,
                **self._tables["summary"].to_dict("index"),
                "series": series.reset_index().to_dict("records"),
                "calibrated": calibration.as_dict(self),
                **answer.as_dict(self.verdict),
                "intervals": {name: frame.attrs["interval"] for name, frame in tables.items() if frame.attrs},
                "outcome": self.data.outcome_name,
                "log": self.data.log,
                "treated": np.array(self.units, object)[self.data.ever_treated],
                "tables": {name: frame.reset_index().to_dict("records") for name, frame in others.items()},
                "notices": self.notices,
                "warnings": self.warnings,
            }
        )

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict` as JSON.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> study.to_json("result.json")
        """
        write_text(path, json_text(self.to_dict()) + "\n")

    def to_arviz(self) -> Any:
        """The posterior draws, for ArviZ's diagnostics and plots.

        Returns:
            ArviZ's container, with the units' and covariates' labels.

        Raises:
            ValueError: The method does not sample.

        Example:
            >>> sampled.to_arviz().posterior["cumulative_effect"].shape
            (1, 200)
        """
        posterior = getattr(self.fit, "posterior", None)
        if not isinstance(posterior, dict):
            raise ValueError(
                'This fit has no posterior draws. Use a method that samples, or inference="nuts".'
            )
        arviz = require("arviz", "arviz", "Exporting draws")
        axes = presenter_for(self.method).posterior_axes(self)
        draws = {name: values for name, values in posterior.items() if values.size}
        labels = {
            "dims": {name: list(axes[name]) for name in draws if name in axes},
            "coords": {axis: list(values) for named in axes.values() for axis, values in named.items()},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws, **labels)
        return arviz.from_dict({"posterior": draws}, **labels)

    def plot(self, kind: str = "effect", **options: Any) -> "Figure":
        """Draw the study.

        Args:
            kind: One of `plots`, "event_study" or "campaigns".
            options: "forecast" takes the arguments of `forecast`, and "groups" takes `by`.

        Returns:
            A matplotlib figure.

        Example:
            >>> study.plot("weights").savefig("weights.png")
        """
        return plots.draw(self, kind, **options)

    def report(self, path: PathLike) -> None:
        """Write one HTML page that needs no other file and no network.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> study.report("report.html")
        """
        write_text(path, study_page.study_page(self))

    def save(self, path: PathLike) -> None:
        """Write a file that `load` opens. It holds the data too.

        Args:
            path: The file to write. It appears whole or not at all.

        Raises:
            TypeError: The study holds something that would not load again, such as a method that is not
                registered.

        Example:
            >>> study.save("study.jaxcausal")
        """
        fields: dict[str, Any] = {
            "fit": self.fit,
            "method": self.method,
            "data": self.data,
            "seed": self.seed,
        }
        storage.write(path, **fields, calibration=self._calibration)

    @functools.cached_property
    def _event_study(self) -> pd.DataFrame:
        return parts.event_study(self)

    @functools.cached_property
    def _campaigns(self) -> pd.DataFrame:
        return parts.campaigns(self)

    def event_study(self) -> pd.DataFrame:
        """The effect on the treated by time since each unit's own start. `plot("event_study")` draws it.

        The intervals are calibrated if the study is. For that, or if the method has no such estimate of its
        own, it is refitted to each cohort: the units that are treated at the same times.

        Returns:
            A row for each event time, which is 0 at the start, with the number of units observed then.

        Example:
            >>> study.event_study().loc[0:2, "value"].round().tolist()
            [2.0, 2.0, 2.0]
        """
        return self._event_study.copy()

    def campaigns(self) -> pd.DataFrame:
        """The average effect on the treated in each unbroken run of treated times.

        With several, the method is refitted to each with the others' outcomes hidden. The intervals are
        calibrated if the study is.

        Returns:
            A row for each campaign. `plot("campaigns")` draws them.

        Example:
            >>> study.campaigns()[["first", "last", "units"]].to_numpy().tolist()
            [[32, 39, 1]]
        """
        return self._campaigns.copy()

    def arms(self) -> pd.DataFrame:
        """The average effect of each named treatment against the shared controls, and their differences.

        The method is refitted to each arm without the others. The intervals are calibrated if the study is.

        Returns:
            A row for each arm, by its name, and then one such as "A - B" for each pair.

        Example:
            >>> tested.arms()["value"].round().to_dict()
            {'ads': 2.0, 'mail': 1.0, 'ads - mail': 1.0}
        """
        return self._arms.copy()

    def forecast(
        self, steps: int, *, covariates: Mapping[str, Any] | None = None, treatment: Any = None
    ) -> pd.DataFrame:
        """The effect after the data end, for a method with a model of it.

        Args:
            steps: How many times ahead.
            covariates, treatment: The future's: one value, one for each step, or an array (steps, unit). By
                default the last ones go on.

        Returns:
            A row for each future time.

        Example:
            >>> trial.forecast(3).index.tolist()
            [40, 41, 42]
        """
        return queries.forecast(self, steps, covariates, treatment)

    def effects_by(self, by: str | Mapping[str, Any]) -> pd.DataFrame:
        """The average effect in each group of units.

        A method that models the effect is asked for it. Any other is refitted to each group's treated units,
        and the intervals are calibrated if the study is.

        Args:
            by: A column's name, or a mapping of names to units.

        Returns:
            A row for each group.

        Example:
            >>> trial.effects_by({"north": ["store 0", "store 1"], "south": ["store 2"]})["units"].tolist()
            [2, 1]
        """
        return groups.effects_by(self, by)

    def group_difference(self, by: str | Mapping[str, Any], first: Any, second: Any) -> pd.DataFrame:
        """The effect in one group minus that in another, with the groups as for `effects_by`.

        Args:
            by: A column's name, or a mapping of names to units.
            first, second: The groups' names.

        Returns:
            A row for each time.

        Example:
            >>> len(trial.group_difference({"north": ["store 0"], "south": ["store 2"]}, "north", "south"))
            40
        """
        return groups.group_difference(self, by, first, second)

    def cate(self, covariates: Mapping[str, Any]) -> pd.DataFrame:
        """The conditional average treatment effect: that on a unit with given covariates.

        Args:
            covariates: A value for each of the effect's covariates. Text takes the name of a level.

        Returns:
            A row for each time.

        Example:
            >>> len(trial.cate({}))  # This model's effect has no covariate.
            40
        """
        return queries.cate(self, covariates)

    def __repr__(self) -> str:
        return f"<Study: {summary.headline(self)}>"

    def _repr_html_(self) -> str:
        return study_page.notebook(self)


def load(path: PathLike, *, max_bytes: float | None = None) -> Any:
    """Open what `Study.save` or `sweep` wrote. No stored code runs.

    Args:
        path: A saved study's file, or a sweep's folder. An unfinished one opens with a warning.
        max_bytes: What a study may unpack to. By default a file is refused that unpacks to far more than
            one of its size does.

    Returns:
        The `Study` or the `SweepResult`.

    Raises:
        DataError: It is absent or damaged, or its method is not registered.

    Example:
        >>> study.save("study.jaxcausal")
        >>> jc.load("study.jaxcausal").to_dict() == study.to_dict()
        True
    """
    if Path(path).expanduser().is_dir():
        from jaxcausal.study.sweeping import load_sweep

        return load_sweep(path)
    try:
        stream = Path(path).expanduser().open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {os.fspath(path)!r}: {error.strerror}.") from None
    with stream:
        fields = storage.read(stream, os.fspath(path), max_bytes)
    stored = fields.pop("calibration")
    study = Study(**fields)
    vars(study)["_calibration"] = stored
    return study
