"""A study's checks. They load on first use, so that an estimate does not wait for them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from jaxcausal.core.errors import warn
from jaxcausal.core.method import Method
from jaxcausal.reading.dataset import Dataset

if TYPE_CHECKING:
    from jaxcausal.report.checks.check import Check


class StudyChecks:
    """Each returns a `Check`, with `summary()`, `to_frame()`, `plot()` and `result`.

    Those that refit take `executor` and `progress`, as `fit_many` does.
    """

    method: Method
    data: Dataset
    seed: int
    _calibration: Any

    def _check(self, name: str, **options: Any) -> "Check":
        from jaxcausal.study import checking

        check = getattr(checking, name)(self.method, self.data, self.seed, **options)
        warn(check.warnings, stacklevel=3)
        return checking.with_origin(check, self.method, self.data, self.seed)

    def placebo_in_space(
        self,
        *,
        draws: int | None = None,
        max_pre_error: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> "Check":
        """Is the gap unusual? Treat each control in turn or, with several treated units, random sets.

        Args:
            draws: How many random sets; 199 by default.
            max_pre_error: Placebos with over this many times the actual mean squared gap before treatment do
                not count.
            executor: A `dask.distributed.Client` to compute the fits on.
            progress: Whether to show a progress bar. By default only on a terminal, and for long work.

        Returns:
            The ranking and its p-value.

        Example:
            >>> int(study.placebo_in_space().result.rank)
            1
        """
        return self._check(
            "placebo_in_space", draws=draws, max_pre_error=max_pre_error, executor=executor, progress=progress
        )

    def leave_one_out(self, *, executor: Any = None, progress: bool | None = None) -> "Check":
        """Does the estimate hang on one control?

        Args:
            executor: A `dask.distributed.Client` to compute the fits on.
            progress: Whether to show a progress bar. By default only on a terminal, and for long work.

        Returns:
            The estimate without each control in turn.

        Example:
            >>> int(study.leave_one_out().result.used.sum())
            23
        """
        return self._check("leave_one_out", executor=executor, progress=progress)

    def placebo_in_time(
        self,
        *,
        starts: int = 50,
        duration: int | None = None,
        min_history: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> "Check":
        """How often does the method find an effect at false starts before the real one?

        Args:
            starts: The most false starts to try.
            duration: How many times each false treatment lasts. By default as long as the real one, but at
                most a quarter of the history.
            min_history: The fewest times before a false start; by default half the history.
            executor: A `dask.distributed.Client` to compute the fits on.
            progress: Whether to show a progress bar. By default only on a terminal, and for long work.

        Returns:
            Its false-positive rate and coverage there.

        Example:
            >>> int(study.placebo_in_time(starts=5, duration=3).result.used.sum())
            5
        """
        windows = {"starts": starts, "duration": duration, "min_history": min_history}
        return self._check("placebo_in_time", **windows, executor=executor, progress=progress)

    def sensitivity(
        self,
        *,
        magnitudes: Iterable[float] | None = None,
        smoothness: Iterable[float] | None = None,
        before: int | None = None,
    ) -> "Check":
        """How far would trends have to differ to overturn the verdict (Rambachan and Roth 2023)?

        Args:
            magnitudes: Bounds on each change in the gap from the controls after the start, as multiples of
                the largest before it; by default 0 to 2.
            smoothness: Bounds on each change in that gap's slope, on the scale of the fit.
            before: How many changes before the start to read at most; by default 24.

        Returns:
            An interval for the average effect at each bound. `result.breakdown` holds, for
            "relative_magnitudes" and "smoothness", the least bound at which the effect is no longer clear.

        Example:
            >>> study.sensitivity().result.breakdown["relative_magnitudes"] > 0
            True
        """
        from jaxcausal.study import checking

        return checking.with_origin(
            checking.sensitivity(self, magnitudes, smoothness, before), self.method, self.data, self.seed
        )

    def conformal(self, *, permutations: int | None = None, constant: bool = False) -> "Check":
        """The average effect, with a p-value and interval from permuting a synthetic control's residuals.

        Args:
            permutations: So many random ones, instead of every cyclic shift.
            constant: Assume one effect at all times, which is sharper.

        Returns:
            The interval and the p-value.

        Example:
            >>> bool(study.conformal().result.lower > 0)
            True
        """
        return self._check("conformal", permutations=permutations, constant=constant)

    def power(
        self,
        *,
        effects: Iterable[float] | None = None,
        durations: Iterable[int] | None = None,
        candidates: Iterable[Any] | None = None,
        relative: bool = True,
        starts: int = 20,
        min_history: int | None = None,
        target: float = 0.8,
        executor: Any = None,
        progress: bool | None = None,
    ) -> "Check":
        """How surely would the verdict find effects that are injected before treatment?

        Args:
            effects: Their sizes; by default 0.01 to 0.3.
            durations: How many times they last.
            candidates: Each a unit's name or a list of names. By default the treated units are the one.
            relative: Whether an effect of 0.05 is 5%, or is in the outcome's units.
            starts: The most false starts to try.
            min_history: The fewest times before a false start; by default half the history.
            target: The power at which an effect counts as detectable.
            executor: A `dask.distributed.Client` to compute the fits on.
            progress: Whether to show a progress bar. By default only on a terminal, and for long work.

        Returns:
            The power of each candidate, duration and effect.

        Example:
            >>> study.power(effects=[2.0], durations=[4], relative=False).result.power.item()
            1.0
        """
        grid = {"effects": effects, "durations": durations, "candidates": candidates, "relative": relative}
        windows = {"starts": starts, "min_history": min_history}
        running = {
            "calibrate": not isinstance(self._calibration, str),
            "executor": executor,
            "progress": progress,
        }
        return self._check("power", **grid, **windows, target=target, **running)

    def compare(
        self,
        methods: Iterable[Method | str] | Mapping[str, Method] | None = None,
        *,
        starts: int = 10,
        duration: int | None = None,
        min_history: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> "Check":
        """The effect on the treated and the errors at false starts, by several methods.

        Args:
            methods: Method objects or names, perhaps with labels. By default every registered method.
            starts: The most false starts to try.
            duration: How many times each false treatment lasts. By default as long as the real one, but at
                most a quarter of the history.
            min_history: The fewest times before a false start; by default half the history.
            executor: A `dask.distributed.Client` to compute the fits on.
            progress: Whether to show a progress bar. By default only on a terminal, and for long work.

        Returns:
            A row for each method, or the reason why it does not apply.

        Example:
            >>> list(study.compare(["classic-synth"]).to_frame().index)
            ['classic-synth']
        """
        from jaxcausal.study import checking, comparing

        options: dict[str, Any] = {"starts": starts, "duration": duration, "min_history": min_history}
        named = comparing.contenders_of(methods, self.data, self.method)
        options |= {"executor": executor, "progress": progress}
        check = comparing.compare(named, self.data, self.seed, prepared_for=self.method, **options)
        warn(check.warnings, stacklevel=2)
        return checking.with_origin(check, self.method, self.data, self.seed)
