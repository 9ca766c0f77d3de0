import jax
import numpy as np
import pytest

import jaxcausal as jc
from tests.methods.panels.cases import KEY, outcomes, treatment

pytestmark = [pytest.mark.study, pytest.mark.quick_compile]


@pytest.mark.parametrize(
    ("method", "derivative"),
    [
        (jc.SyntheticDiD(draws=0), jax.grad),
        (jc.AugmentedSynth(1.0, draws=0), jax.grad),
        (jc.StaggeredDiD(), jax.grad),
        (jc.MatrixCompletion(0.01, draws=0), jax.jacfwd),
    ],
    ids=["sdid", "augmented", "did", "completion"],
)
def test_the_estimates_derivative_matches_differences(method, derivative):
    y, direction = outcomes(), outcomes(1)
    y[3, 1] = np.nan

    def estimate(step):
        return method.fit(jc.Panel(y + step * direction, treatment()), KEY).effect.overall.value

    expected = float(estimate(1e-5) - estimate(-1e-5)) / 2e-5
    assert derivative(estimate)(0.0) == pytest.approx(expected, rel=1e-3)
