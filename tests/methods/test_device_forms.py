"""What a GPU or a TPU would run for a batch, run here in float32, against one plain fit after another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal_kernels.compiler.call import assumed_platform
from tests.support import as_float32, member

pytestmark = pytest.mark.quick_compile
KEY = jax.random.key(0)
CASES = {
    "transfer": (jc.CausalTransfer(), "gpu", "tpu"),
    "arima": (jc.CausalArima((1, 0, 1)), "gpu", "tpu"),
    "search": (jc.CausalArima(differences=(0, 0), max_terms=2, inference="mle"), "gpu"),
    "synth": (jc.RobustSynth(), "tpu"),
    "classic-synth": (jc.ClassicSynth(), "gpu"),
    "impact": (jc.CausalImpact(draws=400), "gpu"),
    "spatial": (jc.SpatialImpact(graph=[[1]], draws=200, warmup=50, chains=2, test_draws=10), "gpu"),
}


def panels():
    """The second has gaps, and the third fails."""
    rng = np.random.default_rng(0)
    treatment = np.broadcast_to((np.arange(70) >= 58)[:, None] & (np.arange(6) == 0), (3, 70, 6))
    outcome = rng.normal(size=(3, 70, 1)) + 0.3 * rng.normal(size=(3, 70, 6)) + treatment
    outcome[1, [7, 30], [0, 2]], outcome[2, 5, 0] = np.nan, np.inf
    return as_float32(jax.vmap(jc.Panel)(outcome, treatment.astype(float)))


@pytest.mark.parametrize("name", CASES)
def test_a_devices_batch_equals_plain_fits_and_a_failed_one_spares_the_rest(name):
    (method, *platforms), batch = CASES[name], panels()

    def summary(panel):
        fit = method.fit(panel, KEY)
        return fit.status, jnp.stack([fit.effect.overall.value, fit.effect.overall.sd])

    statuses, expected = map(
        np.array, zip(*map(jax.jit(summary), (member(batch, i) for i in range(3))), strict=True)
    )
    assert list(statuses) == [0, 0, jc.Status.INFINITE_VALUE]
    # Rounding sends a sampler down another path, so there the allowance is Monte Carlo error.
    allowance = (0.25 if name in ("impact", "spatial") else 0.02) * expected[:2, 1:]
    for platform in platforms:
        with assumed_platform(platform):
            found = jax.jit(jax.vmap(summary))(batch)
        np.testing.assert_array_equal(found[0], statuses)
        assert np.all(np.abs(found[1][:2] - expected[:2]) < allowance), (platform, found[1], expected)
