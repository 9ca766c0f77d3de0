import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcausal import kernels
from jaxcausal_kernels.linalg.basics import symmetric
from jaxcausal_kernels.structured import chain as chains
from jaxcausal_kernels.structured import information
from tests.kernels import dense
from tests.support import as_float32, assert_trees_close

pytestmark = pytest.mark.quick_compile


def problem(coupled):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(8, 5, 3)), rng.normal(size=(8, 5))
    variance = rng.uniform(size=(8, 3)) * [1, 0, 1] + (np.arange(8) == 0)[:, None]
    coupling = 0.3 * rng.normal(size=(3, 3)) if coupled else None
    dynamics = chains.Dynamics(rng.normal(size=(8, 3)), coupling, rng.normal(size=(8, 3)), variance)
    rows = np.concatenate([design, -y[..., None]], axis=-1)
    model = kernels.StateSpace(
        transition=np.roll(dynamics.persistence, -1, 0)[:, None] * np.eye(3) + (coupling if coupled else 0),
        design=design,
        state_var=np.roll(variance, -1, 0),
        state_offset=np.roll(dynamics.offset, -1, 0),
        observation_var=np.ones(5),
        initial_mean=dynamics.offset[0],
        initial_cov=np.diag(variance[0]),
    )
    return rows.swapaxes(1, 2) @ rows, dynamics, dense.posterior(model, y)


@pytest.mark.parametrize("coupled", [False, True])
def test_evidence_and_chain_match_the_dense_gaussian(coupled):
    gram, dynamics, (log_likelihood, mean, cov) = problem(coupled)

    @jax.jit
    def run(gram, dynamics):
        chain = information.posterior_chain(gram / 2, dynamics, 2.0)
        covs = chains.chain_covs(chain)
        means = chains.chain_means(chain)
        total, _, added = chains.running_moments(chain, means, covs, lambda t: jnp.ones((3, 1)))
        noises = chains.noise_variances(chain, covs, dynamics)
        evidence = information.log_evidence(gram / 2, dynamics, 2.0) - 20 * np.log(2 * np.pi)
        return evidence, means, covs, total[:, 0], added[:, 0].cumsum(), noises

    running = np.diag(cov.sum(axis=(1, 3)).cumsum(0).cumsum(1))
    to_noises = jax.jacobian(lambda path: path - dynamics.expected(path))(mean)
    noises = np.einsum("ijta,taub,ijub->ij", to_noises, cov, to_noises)
    expected = log_likelihood, mean, np.einsum("tatb->tab", cov), mean.sum(axis=1), running, noises
    assert_trees_close(run(gram, dynamics), expected)


def test_an_explosive_state_does_not_amplify_rounding():
    rng, times = np.random.default_rng(0), 500
    rows = rng.normal(size=(times, 5, 4))
    persistence, variance = np.array([1.0, 1.3, 1.1]), np.full((times, 3), 0.1)
    dynamics = chains.Dynamics(np.tile(persistence, (times, 1)), None, np.zeros((times, 3)), variance)
    model = kernels.StateSpace(
        transition=np.diag(persistence),
        design=rows[..., :3],
        state_var=variance[0],
        observation_var=np.ones(5),
        initial_cov=np.diag(variance[0]),
    )
    evidence = jax.jit(information.log_evidence)(symmetric(rows.swapaxes(1, 2) @ rows), dynamics, 1.0)
    expected = kernels.log_likelihood(model, -rows[..., 3]) + 2.5 * times * np.log(2 * np.pi)
    np.testing.assert_allclose(evidence, expected, rtol=1e-9)


@pytest.mark.parametrize("convert", [lambda tree: tree, as_float32], ids=["float64", "float32"])
def test_a_batch_equals_a_loop(convert):
    gram, dynamics, _ = problem(False)
    gram, dynamics, scales = convert((gram, dynamics, np.linspace(0.5, 2, 37)))

    def evidence(scale):
        shared = information.log_evidence(gram, dynamics._replace(variance=scale * dynamics.variance), scale)
        return shared, information.log_evidence(scale * gram, dynamics, scales[0])

    assert_trees_close(jax.jit(jax.vmap(evidence))(scales), jax.lax.map(evidence, scales), rtol=1e-5)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_written_score_equals_reverse_mode(coupled):
    gram, dynamics, _ = problem(coupled)

    def score(function):
        return jax.jit(jax.grad(lambda gram, *rest: function((gram + gram.mT) / 2, *rest), (0, 1, 2)))

    expected = score(information.log_evidence.fun)(gram, dynamics, np.array(0.7))
    assert_trees_close(score(information.log_evidence)(gram, dynamics, np.array(0.7)), expected)
    assert_trees_close(
        score(information.log_evidence)(*as_float32((gram, dynamics, np.array(0.7)))), expected, 1e-3, 1e-3
    )
