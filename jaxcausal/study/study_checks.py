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

    def _check(self, name: str, **options: Any) -> "Check":
        from jaxcausal.study import checking

        check = getattr(checking, name)(self.method, self.data, self.seed, **options)
        warn(check.warnings, stacklevel=3)
        return check

    def placebo_in_space(
        self,
        *,
        draws: int | None = None,
        max_pre_error: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> "Check":
        """Treat each control in turn or, with several treated units, `draws` (199) random sets.

        Placebos with over `max_pre_error` times the actual mean squared gap before treatment do not count.
        """
        return self._check(
            "placebo_in_space", draws=draws, max_pre_error=max_pre_error, executor=executor, progress=progress
        )

    def leave_one_out(self, *, executor: Any = None, progress: bool | None = None) -> "Check":
        """The estimate without each control in turn."""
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
        """The method's false-positive rate and coverage at false starts before the real one."""
        return self._check(
            "placebo_in_time",
            starts=starts,
            duration=duration,
            min_history=min_history,
            executor=executor,
            progress=progress,
        )

    def conformal(self, *, permutations: int | None = None, constant: bool = False) -> "Check":
        """A synthetic control's average effect, with a p-value and interval from permuting residuals."""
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
        """How often effects injected before treatment are found; 0.05 is 5%, unless not `relative`.

        Each of `candidates` is a unit's name or a list of names; by default the treated units are the one.
        """
        grid = {"effects": effects, "durations": durations, "candidates": candidates, "relative": relative}
        return self._check(
            "power",
            **grid,
            starts=starts,
            min_history=min_history,
            target=target,
            executor=executor,
            progress=progress,
        )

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
        """The effect on the treated and the errors at false starts, by every method or by these."""
        from jaxcausal.study import comparing

        options: dict[str, Any] = {"starts": starts, "duration": duration, "min_history": min_history}
        named = comparing.contenders_of(methods, self.data, self.method)
        check = comparing.compare(
            named,
            self.data,
            self.seed,
            prepared_for=self.method,
            **options,
            executor=executor,
            progress=progress,
        )
        warn(check.warnings, stacklevel=2)
        return check
