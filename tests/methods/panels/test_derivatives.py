import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from tests.methods.panels.cases import KEY, outcomes, treatment

pytestmark = [pytest.mark.study, pytest.mark.quick_compile]


@pytest.mark.parametrize(
    "method",
    [
        jc.SyntheticDiD(draws=0),
        jc.AugmentedSynth(1.0, draws=0),
        jc.StaggeredDiD(),
        jc.MatrixCompletion(0.01, draws=0),
    ],
    ids=["sdid", "augmented", "did", "completion"],
)
def test_the_estimates_derivative_matches_differences(method):
    y, direction = outcomes(), outcomes(1)
    y[3, 1] = np.nan

    def estimate(step):
        effect = method.fit(jc.Panel(y + step * direction, treatment()), KEY).effect
        # With no draws the relative effect has no value, which must not spoil the gradient.
        return effect.overall.value + jnp.nan_to_num(effect.relative.upper[-1])

    expected = float(estimate(1e-5) - estimate(-1e-5)) / 2e-5
    assert jax.grad(estimate)(0.0) == pytest.approx(expected, rel=1e-3)
