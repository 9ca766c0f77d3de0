import jax
import numpy as np
import pytest
from numpyro import diagnostics as peer
from scipy import signal

from jaxcausal.inference.diagnostics import diagnose

pytestmark = pytest.mark.quick_compile
compiled = jax.jit(diagnose)


def autoregression(coefficient):
    return signal.lfilter([1], [1, -coefficient], np.random.default_rng(0).normal(size=(4, 4001, 2)), axis=1)


@pytest.mark.parametrize("coefficient", [-0.3, 0.0, 0.8])
def test_an_autoregression_has_its_known_effective_size(coefficient):
    draws = autoregression(coefficient)
    found = compiled({"x": draws})
    np.testing.assert_allclose(found.ess["x"], 16_000 * (1 - coefficient) / (1 + coefficient), rtol=0.15)
    halves = np.concatenate([draws[:, :2000], draws[:, -2000:]])
    np.testing.assert_allclose(found.ess["x"], peer.effective_sample_size(halves), rtol=0.01)
    np.testing.assert_allclose(found.r_hat["x"], peer.split_gelman_rubin(draws))


def test_a_stray_chain_and_a_drift_are_noticed():
    draws = autoregression(0.0)
    draws[0, :, 0] += 3
    draws[..., 1] += np.linspace(0, 4, 4001)
    found = compiled({"x": draws})
    assert np.all(found.r_hat["x"] > 1.1)
    assert np.all(found.ess["x"] < 100)


def test_a_batch_in_float32_with_a_constant_and_huge_values():
    draws = np.random.default_rng(0).normal(size=(3, 1, 200)).astype(np.float32)
    found = jax.jit(jax.vmap(diagnose))({"plain": draws, "huge": 1e30 * draws, "constant": 0 * draws + 0.1})
    assert np.isnan(found.r_hat["constant"]).all()
    assert found.min_ess.dtype == np.float32
    np.testing.assert_allclose(found.min_ess, found.ess["huge"], rtol=1e-3)
    np.testing.assert_allclose(found.max_r_hat, found.r_hat["plain"], rtol=1e-4)
