"""Conformance under a caller's transformations: plain JAX, sharding, export and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.core import registry
from tests.methods.conformance import KEY, NAMES, TIMES, UNITS, panels, quick_method
from tests.transformations import MODES, WAYS, assert_two_derivatives_match

pytestmark = [pytest.mark.study, pytest.mark.quick_compile]
# Options that take another route to the estimate.
VARIANTS = {
    "lasso": lambda: jc.RobustSynth(rank=3, lasso=0.05),
}


@pytest.fixture(
    scope="module", params=[pytest.param(x, marks=pytest.mark.xdist_group(x)) for x in (*NAMES, *VARIANTS)]
)
def method(request):
    yield VARIANTS[request.param]() if request.param in VARIANTS else quick_method(request.param)
    jax.clear_caches()


def fitted(method, outcome, size=None):
    """Staggered DiD has a propensity score only if there is a covariate."""
    size = jnp.cos(outcome[:1]) if size is None else size
    covariates = {"size": size} if isinstance(method, jc.StaggeredDiD) else {}
    return method.fit(jc.Panel(outcome, panels()[0].treatment, covariates), KEY)


def headline(method, outcome):
    overall = fitted(method, outcome).effect.overall
    return jnp.stack([overall.value, overall.sd])


def every_effect(method, outcome, size=None):
    """A mixture of all the estimates, errors, bounds and p-values that have a value."""
    fit = fitted(method, outcome, size)
    numbers = jnp.concatenate([x.ravel() for x in jax.tree.leaves((fit.effect, fit.unit_effects))])
    weights = np.random.default_rng(2).uniform(size=len(numbers)) / TIMES
    return jnp.where(jnp.isfinite(numbers), numbers, 0) @ weights


@pytest.mark.parametrize("way", WAYS)
def test_it_gives_the_tuned_fits_results(method, way):
    outcomes = np.stack([panel.outcome for panel in panels()[:2]])
    expected = np.stack([headline(method, outcome) for outcome in outcomes])
    found = way(lambda outcome: headline(method, outcome), outcomes)
    np.testing.assert_array_less(np.abs(found - expected) / expected[:, 1:], 1e-3)


@pytest.mark.parametrize("modes", MODES)
def test_two_derivatives_match_finite_differences_or_are_refused_by_name(method, modes):
    rng = np.random.default_rng(1)
    direction, (size, growth) = rng.normal(size=(TIMES, UNITS)), rng.normal(size=(2, 1, UNITS))

    def moved(step):
        return every_effect(method, panels()[1].outcome + step * direction, size + step * growth)

    if registry.describe(method).no_derivative(method):
        with pytest.raises(TypeError, match=f"{type(method).__name__} cannot be differentiated"):
            assert_two_derivatives_match(moved, modes)
    else:
        assert_two_derivatives_match(moved, modes)
