"""What a fit keeps, so that it can answer for any units and times afterwards."""

import abc
import dataclasses
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxcausal.core import estimate
from jaxcausal.core.effect import Effect
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.panel import Panel
from jaxcausal.core.types import Axes
from jaxcausal.inference.laplace import mixture_moments
from jaxcausal.inference.parameters import Params
from jaxcausal.methods.transfer import exact, nonlinear
from jaxcausal.methods.transfer.blocks import Block, cell_values, each_block, unit_places
from jaxcausal.methods.transfer.contrast import Contrast, usual_dose
from jaxcausal.methods.transfer.design import Columns, Design, Working, map_time
from jaxcausal.methods.transfer.likelihood import Likelihood, build_likelihood
from jaxcausal.methods.transfer.sampled import (
    CellDraw,
    Sampler,
    expected_outcomes,
    imputed_outcomes,
    summarise_draws,
)
from jaxcausal.methods.transfer.settings import Model
from jaxcausal.methods.transfer.start import centre
from jaxcausal_kernels import loops
from jaxcausal_kernels.structured.chain import Chain, chain_covs, chain_path


class RegressionPosterior(eqx.Module):
    """A regression of outcomes on baseline and effect columns. A design may add times and units to it."""

    model: Model
    panel: Panel
    key_data: UInt32[Array, " 2"]
    level: Float[Array, ""]
    estimand: str = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    def key(self, stream: int) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.wrap_key_data(self.key_data, impl="threefry2x32"), stream)

    @abc.abstractmethod
    def sampler(self, design: Design) -> Sampler: ...

    def summarise(self, design: Design, contrast: Contrast) -> tuple[Effect, Estimate]:
        return self.summarise_sampler(design, contrast, self.sampler(design))

    def summarise_sampler(
        self, design: Design, contrast: Contrast, sampler: Sampler
    ) -> tuple[Effect, Estimate]:
        return summarise_draws(self.model, design, contrast, sampler, self.key(1), self.level)

    def outcome_moments(self, design: Design) -> tuple[Array, Array]:
        """Means and variances of the untreated and the treated outcomes, each (2, time, unit)."""
        sampler, dose = self.sampler(design), usual_dose(design)

        def add(number: Array, running: tuple[Array, Array]) -> tuple[Array, Array]:
            cell_key, noise_key = jax.random.split(jax.random.fold_in(self.key(2), number))
            cells = sampler.draw(number, cell_key)
            expected = expected_outcomes(self.model, design, cells, dose)
            drawn = jnp.stack(imputed_outcomes(design, sampler, cells, expected, noise_key))
            mean = running[0] + (drawn - running[0]) / (number + 1).astype(drawn.dtype)
            return mean, running[1] + (drawn - running[0]) * (drawn - mean)

        zero = jnp.zeros((2, *dose.shape), dose.dtype)
        mean, squares = loops.fori_loop(0, self.draws, add, (zero, zero))
        if sampler.has_centre:
            cells = sampler.draw(jnp.asarray(sampler.draws), self.key(0))
            mean = jnp.stack(expected_outcomes(self.model, design, cells, dose))
        return mean, squares / (self.draws - 1)

    def potential_outcomes(self, design: Design) -> tuple[Estimate, Estimate]:
        treated = design.columns.dose != 0
        known = design.seen & jnp.stack([~treated, treated])
        mean, variance = self.outcome_moments(design)
        both = estimate.from_moments(jnp.where(known, design.outcome, mean), variance * ~known, self.level)
        untreated, with_treatment = (jax.tree.map(lambda leaf, row=row: leaf[row], both) for row in (0, 1))
        active = treated.any(axis=1, keepdims=True)
        return estimate.masked(untreated, design.present), estimate.masked(
            with_treatment, design.present & active
        )


def new_seed(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
    """A seed that can be saved, whatever kind of key was given."""
    return jax.random.bits(key, (2,), jnp.uint32)


class _Grown(NamedTuple):
    working: Working
    params: Params
    points: Params


class DynamicPosterior(RegressionPosterior):
    """Causal Transfer's posterior: an equal mixture over the parameter sets in `points`."""

    params: Params
    points: Params
    # None when the design's own will do.
    working: tuple[Array, Array, Array] | None
    weights: Float[Array, "time unit"] | None
    clusters: Float[Array, " unit"] | None
    noise_df: Float[Array, ""] | None
    filter: str = eqx.field(static=True)
    particles: int = eqx.field(static=True)

    _axes: ClassVar[Axes] = {
        "working": ("time unit", "time unit", "unit"),
        "weights": "time unit",
        "clusters": "unit",
    }

    def _grown(self, design: Design) -> _Grown:
        """Added times and units have no data, and a new unit has the typical noise."""
        working = design.working if self.working is None else Working(*self.working)
        working = jax.tree.map(_pad_like, working, design.working)
        added = len(working.effective_count) - self.panel.outcome.shape[1]

        def grow(params: Params) -> Params:
            if self.model.joint_units is None:
                return params
            noise = params["noise_sd"]
            typical = jnp.repeat(noise.mean(axis=-1, keepdims=True), added, axis=-1)
            return params | {"noise_sd": jnp.concatenate([noise, typical], axis=-1)}

        return _Grown(working, grow(self.params), grow(self.points))

    def _likelihood(self, design: Design) -> Likelihood:
        working = self._grown(design).working
        return centre(build_likelihood(self.model, design, working), design, working)[0]

    def summarise(
        self, design: Design, contrast: Contrast, likelihood: Likelihood | None = None
    ) -> tuple[Effect, Estimate]:
        likelihood = self._likelihood(design) if likelihood is None else likelihood
        if contrast.kind == "ratio" or self.filter != "kalman":
            return self.summarise_sampler(design, contrast, self.sampler(design, likelihood))
        working, params, points = self._grown(design)
        sums = exact.weighted_sums(likelihood.blocks, design, contrast)
        means, variances = mixture_moments(partial(exact.moments, likelihood, design, sums), points)
        df = None
        if self.clusters is not None:
            population = dataclasses.replace(contrast, kind="population")
            sums = exact.weighted_sums(likelihood.blocks, design, population)
            excess, df = exact.excess_variance(
                likelihood, design, working, sums, params, self.clusters, self.key(3), self.draws
            )
            variances = jax.tree.map(jnp.add, variances, excess)
        return exact.summarise(design, contrast, means, variances, self.level, df)

    def sampler(self, design: Design, likelihood: Likelihood | None = None) -> Sampler:
        likelihood = self._likelihood(design) if likelihood is None else likelihood
        working, params, points = self._grown(design)
        blocks, paths = likelihood.blocks, None
        if self.filter == "unscented":
            weights = jnp.ones_like(design.outcome)
            if self.weights is not None:
                weights = _pad_like(self.weights, design.outcome)
            paths = nonlinear.unscented_paths(
                self.model, design, weights, likelihood, params, self.key(4), self.draws
            )
        elif self.filter == "particle":
            paths = nonlinear.particle_paths(
                model=self.model,
                design=design,
                working=working,
                likelihood=likelihood,
                params=params,
                noise_df=self.noise_df,
                key=self.key(4),
                particles=self.particles,
                draws=self.draws,
            )
        # A nonlinear filter runs once. Other parameters move its paths as they move the working mean.
        errors = None if paths is None else paths - likelihood.smoothed(params)[0]

        def draw(number: Array, key: PRNGKeyArray) -> CellDraw:
            own = jax.tree.map(lambda leaf: leaf[number % len(leaf)], points)
            if errors is None:
                keys = jax.random.split(key, len(blocks))
                normals = [
                    jax.random.normal(k, x.shape, x.dtype)
                    for k, x in zip(keys, likelihood.paths, strict=True)
                ]
                by_block = likelihood.chains(own), likelihood.paths, tuple(normals)
                states = each_block(lambda _, chain, path, z: path + chain_path(chain, z), blocks, *by_block)
            else:
                states = (likelihood.smoothed(own)[0] + errors[number],)
            return CellDraw(*cell_values(blocks, design.columns, states), likelihood.noise_sd(own))

        return Sampler(draw, self.draws, self.noise_df)

    def outcome_moments(self, design: Design) -> tuple[Array, Array]:
        if self.filter != "kalman":
            return super().outcome_moments(design)
        likelihood, dose = self._likelihood(design), usual_dose(design)
        blocks, dosed = likelihood.blocks, design.columns._replace(dose=dose)

        def given(params: Params) -> tuple[Array, Array]:
            cells = CellDraw(
                *cell_values(blocks, dosed, likelihood.smoothed(params)), likelihood.noise_sd(params)
            )
            variance = design.spread**2 * _cell_variances(blocks, dosed, likelihood.chains(params))
            expected = jnp.stack(expected_outcomes(self.model, design, cells, dose))
            return expected, variance + cells.noise_sd**2 / design.weights

        return mixture_moments(given, self._grown(design).points)


def _pad_like(values: Array, other: Array) -> Array:
    return jnp.pad(values, [(0, want - have) for have, want in zip(values.shape, other.shape, strict=True)])


def _cell_variances(blocks: tuple[Block, ...], dosed: Columns, chains: tuple[Chain, ...]) -> Array:
    """Of each cell's expected outcome without and with treatment."""
    covs = each_block(lambda _, chain: chain_covs(chain), blocks, chains)

    def quadratic(rows: Array, cov: Array) -> Array:
        return (rows * (cov @ rows)).sum(axis=0)

    def of_block(block: Block, cov: Array) -> Array:
        def one_time(columns: Columns, cov: Array) -> Array:
            untreated = columns._replace(dose=jnp.zeros_like(columns.dose))
            return jnp.stack([quadratic(block.rows(x), cov) for x in (untreated, columns)])

        return map_time(one_time, dosed, cov).swapaxes(0, 1)

    joint, *alone = each_block(of_block, blocks, covs)
    if not alone:
        return joint if blocks[0].units is None else joint[..., unit_places(blocks)]
    # A lone unit's baseline is independent of the effect, whose variance comes from the joint block.
    side = blocks[0].effect
    assert side is not None
    effect_cov = covs[0][:, -side.size :, -side.size :]
    effect = map_time(lambda x, cov: quadratic(side.rows(x.stacked()[1] * x.dose), cov), dosed, effect_cov)
    lone = jnp.moveaxis(alone[0][..., 0], 0, -1).at[1].add(effect[:, jnp.ravel(jnp.asarray(blocks[1].units))])
    return jnp.concatenate([joint, lone], axis=-1)[..., unit_places(blocks)]
