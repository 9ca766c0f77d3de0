import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcausal import kernels
from jaxcausal_kernels.statespace import information
from tests.kernels import dense
from tests.support import as_float32, assert_trees_close

pytestmark = pytest.mark.quick_compile


def problem(coupled):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(8, 5, 3)), rng.normal(size=(8, 5))
    variance = rng.uniform(size=(8, 3)) * [1, 0, 1] + (np.arange(8) == 0)[:, None]
    coupling = 0.3 * rng.normal(size=(3, 3)) if coupled else None
    dynamics = information.Dynamics(rng.normal(size=(8, 3)), coupling, rng.normal(size=(8, 3)), variance)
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
        chain = information.posterior_chain(gram, dynamics)
        covs = information.chain_covs(chain)
        running = information.running_variances(chain, covs, lambda t: jnp.ones((3, 1)))[1][:, 0]
        evidence = information.log_evidence(gram, dynamics) - 20 * np.log(2 * np.pi)
        return evidence, information.chain_means(chain), covs, running

    running = np.diag(cov.sum(axis=(1, 3)).cumsum(0).cumsum(1))
    assert_trees_close(run(gram, dynamics), (log_likelihood, mean, np.einsum("tatb->tab", cov), running))


@pytest.mark.parametrize("convert", [lambda tree: tree, as_float32], ids=["float64", "float32"])
def test_a_batch_equals_a_loop(convert):
    gram, dynamics, _ = problem(False)
    gram, dynamics, scales = convert((gram, dynamics, np.linspace(0.5, 2, 37)))

    def evidence(scale):
        return information.log_evidence(gram, dynamics._replace(variance=scale * dynamics.variance))

    assert_trees_close(jax.jit(jax.vmap(evidence))(scales), jax.lax.map(evidence, scales), rtol=1e-5)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_written_score_equals_reverse_mode(coupled):
    gram, dynamics, _ = problem(coupled)

    def score(function):
        return jax.jit(jax.grad(lambda gram, dynamics: function((gram + gram.mT) / 2, dynamics), (0, 1)))

    expected = score(information._evidence)(gram, dynamics)
    assert_trees_close(score(information.log_evidence)(gram, dynamics), expected)
    assert_trees_close(score(information.log_evidence)(*as_float32((gram, dynamics))), expected, 1e-3, 1e-3)
