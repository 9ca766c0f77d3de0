"""The robust synthetic control of Amjad, Shah and Shen (2018)."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcausal.core.method import Method, check_choice, check_count, check_level, check_penalty
from jaxcausal.core.panel import Panel, as_mask
from jaxcausal.core.status import MIN_PRE_PERIOD, Status, fault, first_fault
from jaxcausal.core.types import Number
from jaxcausal.methods.synth.chaining import Grid, choose, error_surface, highest_rank
from jaxcausal.methods.synth.donors import DonorPool, build_pool
from jaxcausal.methods.synth.fit import SynthFit, Validation
from jaxcausal.methods.synth.regression import Components, fit_unit, make_blocks, sample_variance
from jaxcausal.methods.synth.summary import fit_treated
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.svt import Decomposition, decompose, decompose_to_rank

_RANKS_TRIED = 10
_SMALL_RANK = 16
# As shares of the largest squared singular value.
_PENALTIES_TRIED = np.append(0, np.logspace(-8, -1, 19))
_OMEGA = 0.5  # The paper allows any value between 0.1 and 1.


class RobustSynth(Method[SynthFit]):
    """Denoise the donors by keeping their leading singular values, then regress each treated unit on them.

    Numbers are traced. Covariates are not used.

    Args:
        rank: How many singular values to keep. With no `threshold` either, forward chaining chooses.
        threshold: Instead, the smallest to keep; "universal" for the paper's rule.
        ridge: The penalty, 0 for least squares. Left out, it is chosen among 20 values; a list gives the
            candidates.
        lasso: Instead, a penalty, a list of them, or True to have it chosen.
        rescale: Map the donors' range to [-1, 1] first. Penalties and thresholds are on that scale.
        missing: "impute" fills the donors' gaps iteratively; "zero" is the paper's fill and correction.
        noise: "robust" allows for autocorrelation and for the errors that donors show; "independent" is the
            Student t of Algorithm 2 under a normal-gamma prior; "paper" its normal law with the outcome's.
        block: Fit the weights to means of this many consecutive times.
        max_rank: The highest rank to try, by default 10. When `rank` is a tracer, it spares the work of
            higher ones.
        donors: A mask over the units; by default every never-treated unit is a donor.
        level: The probability of the intervals.

    Example:
        >>> round(float(jc.RobustSynth(rank=2, ridge=0.01).fit(panel, key).effect.overall.value))
        2
    """

    rank: Number | None
    threshold: Number | None
    ridge: Number | Float[Array, " candidate"] | None
    lasso: Number | Float[Array, " candidate"] | None
    donors: Bool[Array, " unit"] | None
    level: Number
    rescale: bool = eqx.field(static=True)
    missing: str = eqx.field(static=True)
    noise: str = eqx.field(static=True)
    block: int = eqx.field(static=True)
    max_rank: int | None = eqx.field(static=True)
    universal: bool = eqx.field(static=True)
    sparse: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        rank: ArrayLike | None = None,
        threshold: ArrayLike | Literal["universal"] | None = None,
        ridge: ArrayLike | Sequence[float] | None = None,
        lasso: ArrayLike | Sequence[float] | None = None,
        rescale: bool = True,
        missing: Literal["impute", "zero"] = "impute",
        noise: Literal["robust", "independent", "paper"] = "robust",
        block: int = 1,
        max_rank: int | None = None,
        donors: ArrayLike | Sequence[bool] | None = None,
        level: ArrayLike = 0.95,
    ):
        if rank is not None and threshold is not None:
            raise ValueError("Give rank or threshold, not both.")
        self.sparse = lasso is not None and lasso is not False
        if ridge is not None and self.sparse:
            raise ValueError("Give ridge or lasso, not both.")
        self.universal = isinstance(threshold, str) and threshold == "universal"
        self.rank = rank if rank is None or isinstance(rank, jax.Array) else check_count("rank", rank)
        given = None if self.universal else threshold
        self.threshold = check_penalty("threshold", given, from_zero=True, single='"universal"')
        self.ridge = check_penalty("ridge", ridge, from_zero=True)
        self.lasso = None if isinstance(lasso, bool) else check_penalty("lasso", lasso, from_zero=True)
        self.rescale = bool(check_choice("rescale", rescale, (True, False)))
        self.missing = check_choice("missing", missing, ("impute", "zero"))
        self.noise = check_choice("noise", noise, ("robust", "independent", "paper"))
        self.block = check_count("block", block)
        if max_rank is not None:
            self.max_rank = check_count("max_rank", max_rank)
        elif rank is None and threshold is None:
            self.max_rank = _RANKS_TRIED
        else:
            self.max_rank = _SMALL_RANK if isinstance(self.rank, int) and self.rank <= _SMALL_RANK else None
        self.donors = as_mask(donors)
        self.level = check_level(level)

    @property
    def _given_penalty(self) -> Any:
        return self.lasso if self.sparse else self.ridge

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        return ()

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> SynthFit:
        if shape := jnp.shape(0 if self.rank is None else self.rank):
            raise ValueError(f"rank must be one number, got shape {shape}. For a grid use vmap.")
        pool, found = build_pool(panel, self.donors, centred=self.rescale, impute=self.missing == "impute")
        (values, scores, loadings), length = self._decompose(pool)
        # The work is always done within [-1, 1]; these factors lead to the scale that the user sees.
        factor = jnp.ones_like(pool.scale) if self.rescale else pool.scale
        spectrum = values * factor * (pool.observed_share if self.missing == "zero" else 1)
        allowed = jnp.minimum(jnp.minimum(length - 1, pool.donors.sum()), scores.shape[1])

        rank = self._given_rank(pool, spectrum, factor, allowed)
        if self._given_penalty is None:
            penalties = values[0] ** 2 * _PENALTIES_TRIED.astype(values.dtype)
        else:
            penalties = jnp.atleast_1d(jnp.asarray(self._given_penalty, values.dtype)) / factor**2
        invalid = ~jnp.all((penalties >= 0) & jnp.isfinite(penalties))
        if rank is not None:
            invalid |= ~(rank >= 1) | (rank != jnp.round(rank))
            rank = jnp.asarray(rank).astype(jnp.int32)

        penalty, validation = penalties[0], None
        if rank is None or len(penalties) > 1:
            ranks = jnp.arange(1, scores.shape[1] + 1, dtype=jnp.int32) if rank is None else rank[None]
            highest = highest_rank(values, pool.donors, length) if rank is None else rank
            grid = Grid(scores, loadings, ranks, penalties, jnp.minimum(highest, allowed))
            error = error_surface(grid, pool, sparse=self.sparse, block=self.block)
            row, column = choose(error, penalties, length // 2 * pool.treated.sum())
            rank, penalty = ranks[row], penalties[column]
            validation = Validation(ranks, penalties * factor**2, error * pool.scale**2)

        found = first_fault(
            found,
            fault(Status.INVALID_SETTING, invalid),
            fault(Status.SHORT_PRE_PERIOD, pool.treated & (length < MIN_PRE_PERIOD)),
            fault(Status.RANK_TOO_HIGH, rank > allowed),
        )
        kept = jnp.arange(scores.shape[1]) < rank
        components = Components(scores * kept, loadings * kept, penalty)
        fit_one = partial(fit_unit, sparse=self.sparse, noise=self.noise, block=self.block)
        denoised, student = scores @ components.loadings.T, self.noise != "paper"
        fit = fit_treated(fit_one, components, pool, denoised, found, level=self.level, student=student)
        params = fit.params | {
            "rank": rank,
            "lasso" if self.sparse else "ridge": penalty * factor**2,
            "observed_share": pool.observed_share,
            "centre": pool.centre,
            "scale": pool.scale / factor,
        }
        if self.block > 1:
            params["block"] = jnp.asarray(self.block)
        return dataclasses.replace(fit, params=params, singular_values=spectrum, validation=validation)

    def _decompose(self, pool: DonorPool) -> tuple[Decomposition, Array]:
        """Step 1, and the fewest rows that any unit's regression has."""
        matrix, length = pool.matrix, pool.shortest
        if self.block > 1:
            start = pool.starts.min()
            before = pool.covered & (jnp.arange(len(matrix)) < start)
            blocks = make_blocks(self.block, before, start, matrix.dtype)
            matrix, length = blocks.means(matrix), jnp.minimum(blocks.used.sum(), length)
        width = min(self.max_rank or matrix.size, *matrix.shape)
        if self.rank is None or self._given_penalty is None:  # Choosing either takes the spectrum.
            values, scores, loadings = decompose(matrix, width)
        else:
            values, scores, loadings = decompose_to_rank(matrix, jnp.arange(width) < self.rank)
        loadings = loadings * pool.donors[:, None]
        return Decomposition(values, pool.matrix @ loadings if self.block > 1 else scores, loadings), length

    def _given_rank(self, pool: DonorPool, spectrum: Array, factor: Array, allowed: Array) -> Number | None:
        if self.threshold is not None:
            return jnp.sum((spectrum >= self.threshold) & (spectrum > 0))
        if not self.universal:
            return self.rank
        visit = partial(_noise_variance, detrended=self.noise != "paper")
        variance = (
            loops.for_selected(visit, jax.lax.stop_gradient(pool), pool.treated)[0] / pool.treated.sum()
        )
        share = pool.observed_share if self.missing == "zero" else 1
        rows = pool.covered.sum() if self.block == 1 else pool.starts.min() // self.block
        spread = jnp.maximum(rows, pool.donors.sum()) * (variance * share + share * (1 - share)) / self.block
        return jnp.clip(
            jnp.sum(spectrum >= (2 + _OMEGA) * jnp.sqrt(spread) * factor), 1, jnp.maximum(allowed, 1)
        )


def _noise_variance(pool: DonorPool, unit: Array, *, detrended: bool) -> tuple[Array, None]:
    """For the universal threshold, which is needed before there are residuals."""
    target = pool.target(unit)
    pairs = target.training[1:] & target.training[:-1]
    steps = jnp.sum(jnp.diff(target.outcome) ** 2 * pairs) / jnp.maximum(2 * pairs.sum(), 1)
    return jnp.where(detrended & pairs.any(), steps, sample_variance(target)), None
