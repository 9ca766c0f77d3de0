"""The likelihood and the states' posterior as functions of the parameters, with the data reduced once."""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.transfer.blocks import Block, build_blocks, each_block, total
from jaxcausal.methods.transfer.design import Columns, Design, Working, at_time, map_time
from jaxcausal.methods.transfer.faults import factor
from jaxcausal.methods.transfer.settings import Model
from jaxcausal.methods.transfer.states import Side
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise, symmetric
from jaxcausal_kernels.linalg.products import matmul, product
from jaxcausal_kernels.structured.chain import Chain, Dynamics, chain_means
from jaxcausal_kernels.structured.information import log_evidence, posterior_chain


class Likelihood(eqx.Module):
    """Call it with parameters like `fit.params` for their log-likelihood."""

    blocks: tuple[Block, ...]
    # The states are deviations from these paths, and `reduced` is made from the residuals.
    paths: tuple[Float[Array, "*block time state"], ...]
    # Gram matrices if the noise is shared; else the rows, for they must be weighted anew each time.
    reduced: tuple[Array, ...]
    count: Float[Array, "*unit"]
    constant: Float[Array, ""]
    effect_age: Int[Array, " time"]
    effect_settled: Bool[Array, " time"]
    spread: Float[Array, ""]
    prior_multiplier: Float[Array, ""]
    baseline_unit: Float[Array, " column"]
    effect_unit: Float[Array, " column"]
    least_noise: Float[Array, ""]

    @precise
    def __call__(self, params: Params) -> Float[Array, ""]:
        evidence = total(
            each_block(lambda _, problem: log_evidence(*problem), self.blocks, self.problems(params))
        )
        return evidence - jnp.sum(self.count * jnp.log(self.noise_sd(params))) + self.constant

    @property
    def sides(self) -> dict[str, tuple[Side, Array]]:
        """Each side with the size, in the data's units, of one standard unit of its states."""
        baseline, effect = self.blocks[0].baseline, self.blocks[0].effect
        assert effect is not None
        return {
            "baseline": (baseline, self.baseline_unit[baseline.column_of_state]),
            "effect": (effect, self.effect_unit[effect.column_of_state]),
        }

    def noise_sd(self, params: Params) -> Float[Array, "*unit"]:
        return jnp.maximum(params["noise_sd"], self.least_noise)

    def side_dynamics(self, params: Params) -> tuple[Dynamics, Dynamics]:
        (baseline, _), (effect, _) = self.sides.values()
        baseline_var, effect_var = (
            (side.noise_of_state.astype(unit.dtype) @ params[f"{name}_sd"] / unit) ** 2
            for name, (side, unit) in self.sides.items()
        )
        persistence = None
        if "persistence" in params:
            # Until the data tell the effect's coefficients apart, shrinking them towards zero would only
            # shrink their vague prior, which the likelihood would reward.
            persistence = jnp.where(self.effect_settled[:, None], params["persistence"], 1)
        return (
            baseline.dynamics(jnp.arange(len(self.effect_age)), baseline_var, self.prior_multiplier),
            effect.dynamics(self.effect_age, effect_var, self.prior_multiplier, persistence),
        )

    def problems(self, params: Params) -> tuple[tuple[Array, Dynamics, Array], ...]:
        precision = (self.spread / self.noise_sd(params)) ** 2
        dynamics = self.side_dynamics(params)

        def problem(block: Block, reduced: Array, path: Array) -> tuple[Array, Dynamics, Array]:
            around = block.dynamics(*dynamics).around(path)
            if block.units is None:
                return reduced, around, precision
            return symmetric(reduced * block.take(precision) @ reduced.mT), around, jnp.ones_like(self.spread)

        return each_block(problem, self.blocks, self.reduced, self.paths)

    def chains(self, params: Params) -> tuple[Chain, ...]:
        """The posterior of the deviations from `paths`."""
        return each_block(lambda _, problem: posterior_chain(*problem), self.blocks, self.problems(params))

    def smoothed(self, params: Params) -> tuple[Array, ...]:
        return each_block(
            lambda _, x, path: path + chain_means(x), self.blocks, self.chains(params), self.paths
        )

    def with_data(self, columns: Columns, working: Working, paths: tuple[Array, ...]) -> "Likelihood":
        count = working.effective_count if self.blocks[0].units is not None else working.effective_count.sum()
        reduced = _reduce(self.blocks, columns, working, paths)
        return eqx.tree_at(lambda old: (old.paths, old.reduced, old.count), self, (paths, reduced, count))


def _reduce(blocks: tuple[Block, ...], columns: Columns, working: Working, paths: tuple[Array, ...]) -> tuple:
    def reduce_block(block: Block, path: Array) -> Array:
        def one_time(columns: Columns, values: Array, precision: Array, state: Array) -> Array:
            rows, precision = block.rows(columns), block.take(precision)
            rows = jnp.concatenate([rows, product(state[None], rows) - block.take(values)])
            if block.units is None:
                return symmetric(rows * precision @ rows.T)
            return rows * jnp.where(precision > 0, jnp.sqrt(jnp.where(precision > 0, precision, 1)), 0)

        return map_time(one_time, columns, working.values, working.precision, path)

    return each_block(reduce_block, blocks, paths)


def build_likelihood(model: Model, design: Design, working: Working) -> Likelihood:
    """The likelihood around the zero path. `start.centre` moves it to one that keeps more digits."""
    dosed = design.used & (design.columns.dose != 0)
    blocks = build_blocks(model, dosed.any(axis=0))
    times, dtype = len(dosed), design.outcome.dtype

    def zero_path(block: Block) -> Array:
        return jnp.zeros((times, len(block.rows(jax.tree.map(lambda x: x[0], design.columns)))), dtype)

    paths = each_block(zero_path, blocks)
    log_weights = jnp.where(design.used, jnp.log(design.weights) - math.log(2 * math.pi), 0).sum()
    likelihood = Likelihood(
        blocks=blocks,
        paths=paths,
        reduced=_reduce(blocks, design.columns, working, paths),
        count=working.effective_count if model.joint_units is not None else working.effective_count.sum(),
        constant=log_weights / 2,
        effect_age=jnp.arange(times) - jnp.argmax((design.columns.dose != 0).any(axis=1)),
        effect_settled=jnp.arange(times) >= _settling_time(*lax.stop_gradient((design.columns, design.used))),
        spread=design.spread,
        prior_multiplier=design.prior_multiplier,
        baseline_unit=design.baseline_unit,
        effect_unit=design.effect_unit,
        least_noise=jnp.zeros((), dtype),
    )
    constant = likelihood.constant + _prior_volume(likelihood, design)
    return eqx.tree_at(lambda old: old.constant, likelihood, constant)


def _settling_time(columns: Columns, used: Bool[Array, "time unit"]) -> Int[Array, ""]:
    """How many times it takes for the data to tell the effect's coefficients apart."""

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        now, seen = at_time((columns, used), carry[0])
        rows = now.stacked()[1] * now.dose * seen
        return carry[0] + 1, carry[1] + matmul(rows, rows.T)

    def unsettled(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < len(used)) & (factor(carry[1])[1] == 0).any()

    first = (used & (columns.dose != 0)).any(axis=1)
    blank = jnp.zeros((len(columns.effect),) * 2, columns.dose.dtype)
    return loops.whole(partial(loops.while_loop, unsettled, add))((jnp.argmax(first), blank))[0]


def _prior_volume(likelihood: Likelihood, design: Design) -> Float[Array, ""]:
    """What the vague priors take from the log-likelihood. Adding it back gives the diffuse likelihood."""
    (baseline, _), _ = likelihood.sides.values()
    on_baseline, on_effect = (
        jnp.log(side.prior_variance(design.prior_multiplier)) / 2 + jnp.log(unit)
        for side, unit in likelihood.sides.values()
    )
    if likelihood.blocks[0].units is not None:
        informed = jnp.stack([((x != 0) & design.used).any(axis=0).sum() for x in design.columns.baseline])
        on_baseline *= informed[baseline.column_of_state]
    return on_baseline.sum() + on_effect.sum()
