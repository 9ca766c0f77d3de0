"""The method's options, and their checks."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import ArrayLike

from jaxcausal.core.method import Method, check_choice, check_count, check_level, season_length
from jaxcausal.core.types import Number
from jaxcausal.inference.nuts import check_sizes
from jaxcausal.methods.transfer.contrast import ESTIMANDS
from jaxcausal.methods.transfer.fit import TransferFit
from jaxcausal.methods.transfer.settings import as_names
from jaxcausal.methods.transfer.states import TRENDS

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Options(Method[TransferFit]):
    """The class in `method.py` explains them, and adds the fit."""

    baseline: tuple[str, ...] = eqx.field(static=True)
    effect: tuple[str, ...] = eqx.field(static=True)
    estimand: str = eqx.field(static=True)
    inference: str = eqx.field(static=True)
    robust: bool = eqx.field(static=True)
    weights: str | None = eqx.field(static=True)
    pre_period: int | None = eqx.field(static=True)
    propensity: tuple[str, ...] = eqx.field(static=True)
    baseline_trend: str = eqx.field(static=True)
    effect_trend: str = eqx.field(static=True)
    baseline_seasons: float | None = eqx.field(static=True)
    effect_seasons: float | None = eqx.field(static=True)
    unit_states: bool = eqx.field(static=True)
    max_treated: int | None = eqx.field(static=True)
    clusters: str | None = eqx.field(static=True)
    link: str = eqx.field(static=True)
    filter: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    particles: int = eqx.field(static=True)
    noise_df: Number | None
    priors: dict[str, "Distribution"]
    level: Number

    def __init__(
        self,
        baseline: Sequence[str] = (),
        effect: Sequence[str] = (),
        *,
        estimand: str = "ate",
        inference: str = "laplace",
        robust: bool = False,
        weights: str | None = None,
        pre_period: int | None = None,
        propensity: Sequence[str] = (),
        baseline_trend: str = "walk",
        effect_trend: str = "walk",
        baseline_seasons: float | None = None,
        effect_seasons: float | None = None,
        period: float | None = None,
        unit_states: bool = False,
        max_treated: int | None = None,
        clusters: str | None = None,
        link: str = "identity",
        noise_df: Number | None = None,
        filter: str | None = None,
        starts: int = 1,
        draws: int = 500,
        warmup: int = 300,
        chains: int = 4,
        particles: int = 500,
        priors: Mapping[str, "Distribution"] | None = None,
        level: ArrayLike = 0.95,
    ):
        self.baseline, self.effect = as_names("baseline", baseline), as_names("effect", effect)
        self.propensity = as_names("propensity", propensity)
        self.estimand = check_choice("estimand", estimand, ESTIMANDS)
        self.inference = check_choice("inference", inference, ("laplace", "mle", "nuts", "bootstrap"))
        self.robust = bool(check_choice("robust", robust, (False, True)))
        self.unit_states = bool(check_choice("unit_states", unit_states, (False, True)))
        self.baseline_trend = check_choice("baseline_trend", baseline_trend, TRENDS)
        self.effect_trend = check_choice("effect_trend", effect_trend, TRENDS)
        self.link = check_choice("link", link, ("identity", "log", "logit"))
        simplest = "particle" if noise_df is not None else "kalman" if link == "identity" else "unscented"
        self.filter = check_choice("filter", filter or simplest, ("kalman", "unscented", "particle"))
        self.weights, self.clusters = weights, clusters
        self.pre_period = None if pre_period is None else check_count("pre_period", pre_period)
        self.max_treated = None if max_treated is None else check_count("max_treated", max_treated)
        self.baseline_seasons = season_length("baseline_seasons", baseline_seasons, period)
        self.effect_seasons = effect_seasons
        self.starts, self.particles = check_count("starts", starts), check_count("particles", particles)
        self.draws, self.warmup, self.chains = check_sizes(draws, warmup, chains)
        self.noise_df, self.priors, self.level = noise_df, dict(priors or {}), check_level(level)

    def __check_init__(self) -> None:
        for name in ("baseline_seasons", "effect_seasons"):
            value = getattr(self, name)
            if value is not None and (isinstance(value, str | tuple | list) or not value >= 2):
                raise ValueError(f"{name} must be the length of a cycle, at least 2; got {value!r}.")
        linear, bootstrap = self.filter == "kalman", self.inference == "bootstrap"
        conflicts = {
            "A link needs filter='unscented' or 'particle'.": linear and self.link != "identity",
            "noise_df needs filter='particle'.": self.noise_df is not None and self.filter != "particle",
            "With the particle filter, use noise_df in place of robust.": self.robust
            and self.filter == "particle",
            "unit_states needs the Kalman filter: no link and no noise_df.": self.unit_states and not linear,
            "The bootstrap needs the Kalman filter and an estimand other than 'sarte'.": bootstrap
            and (not linear or self.estimand == "sarte"),
            "clusters needs inference='bootstrap'.": self.clusters is not None and not bootstrap,
            "priors needs inference='nuts'.": bool(self.priors) and self.inference != "nuts",
        }
        for message, broken in conflicts.items():
            if broken:
                raise ValueError(message)
