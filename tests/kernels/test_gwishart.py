import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.gwishart import (
    GAMMA_TRIES,
    chi_square_df,
    chi_squares,
    is_perfectly_ordered,
    update_precision,
)

DRAWS = 20_000
LAGS = np.abs(np.subtract.outer(range(5), range(5)))
SCALE = 0.6**LAGS + 0.5 * np.eye(5)


@jax.jit
def chain(df, scale, graph):
    """The states of the Gibbs sampler, which are independent if the graph is perfectly ordered."""
    size, warmup, exact = len(graph), 100, is_perfectly_ordered(graph)
    normal_key, square_key = jax.random.split(jax.random.key(0))
    normals = jax.random.normal(normal_key, (warmup + DRAWS, size, size))
    degrees = chi_square_df(df, graph).astype(float)
    squares = jax.random.chisquare(square_key, degrees, (warmup + DRAWS, size))

    def step(precision, noise):
        return (update_precision(precision, scale, graph, exact, *noise),) * 2

    return loops.scan(step, jnp.diag(degrees / jnp.diagonal(scale)), (normals, squares))[1][warmup:]


def sample(df, scale, graph):
    return np.asarray(chain(df, np.asarray(scale, float), np.asarray(graph) != 0))


def assert_mean(draws, expected, other_error=0.0):
    batches = draws.reshape(50, -1, *draws.shape[1:]).mean(axis=1)
    error = np.hypot(batches.std(axis=0, ddof=1) / 50**0.5, other_error)
    assert np.all(np.abs(batches.mean(axis=0) - expected) <= 4 * error + 1e-12)


@pytest.mark.parametrize(("order", "exact"), [([0, 1, 2, 3, 4], True), ([0, 2, 4, 1, 3], False)])
@pytest.mark.study
def test_a_path_matches_bdgraph_by_either_route(reference, order, exact):
    shuffle = np.ix_(order, order)
    assert is_perfectly_ordered((LAGS <= 1)[shuffle]) == exact
    draws = sample(6.0, SCALE[shuffle], (LAGS <= 1)[shuffle])
    expected = reference["gwishart_path5"]
    assert_mean(draws, np.array(expected["exact_mean"])[shuffle])
    # BDgraph's own spread is 2% above the closed form on the inner diagonal.
    np.testing.assert_allclose(draws.std(axis=0), np.array(expected["mc_sd"])[shuffle], rtol=0.05)
    variance = np.zeros((5, 5))
    for sign, nodes in [(1, [i, i + 1]) for i in range(4)] + [(-1, [i]) for i in (1, 2, 3)]:
        inverse = np.linalg.inv(SCALE[np.ix_(nodes, nodes)])
        wishart = (5 + len(nodes)) * (inverse**2 + np.outer(np.diag(inverse), np.diag(inverse)))
        variance[np.ix_(nodes, nodes)] += sign * wishart
    assert_mean((draws - np.array(expected["exact_mean"])[shuffle]) ** 2, variance[shuffle])


def test_a_complete_graph_gives_the_wishart():
    draws, inverse = sample(3.0, SCALE, LAGS >= 0), np.linalg.inv(SCALE)
    assert_mean(draws, 7 * inverse)
    assert_mean((draws - 7 * inverse) ** 2, 7 * (inverse**2 + np.outer(np.diag(inverse), np.diag(inverse))))


def test_a_four_cycle_matches_importance_sampling():
    """The oracle weighs random diagonals and correlations by nothing but the formula of the density."""
    graph = np.zeros((5, 5), bool)
    graph[:4, :4] = LAGS[:4, :4] != 2
    df, scale = 6.0, SCALE[:4, :4]
    draws = sample(df, SCALE, graph)[:, :4, :4]
    assert np.all(draws[:, ~graph[:4, :4]] == 0)
    assert np.linalg.eigvalsh(draws).min() > 0

    rng, count = np.random.default_rng(0), 400_000
    rows, columns = np.nonzero(np.triu(graph[:4, :4], 1))
    diagonal = rng.gamma(4, 1.8, (count, 4))
    correlation = rng.uniform(-1, 1, (count, 4))
    spread = np.sqrt(diagonal[:, rows] * diagonal[:, columns])
    proposals = diagonal[:, :, None] * np.eye(4)
    proposals[:, rows, columns] = proposals[:, columns, rows] = correlation * spread
    eigenvalues = np.linalg.eigvalsh(proposals)
    density = np.maximum(eigenvalues, 0).prod(axis=1) ** (df / 2 - 1)
    density *= np.exp(-(proposals * scale).sum(axis=(1, 2)) / 2)
    weights = density * spread.prod(axis=1) / (diagonal**3 * np.exp(-diagonal / 1.8)).prod(axis=1)
    weights = (weights / weights.sum())[:, None, None]
    for power in (1, 2):
        mean = (weights * proposals**power).sum(axis=0)
        assert_mean(draws**power, mean, np.sqrt(np.square(weights * (proposals**power - mean)).sum(axis=0)))


@pytest.mark.parametrize("df", [5.0, 80.5])
def test_chi_squares_have_their_law(df):
    rng, shape = np.random.default_rng(0), (GAMMA_TRIES, 100_000)
    draws = jax.jit(chi_squares)(df, rng.normal(size=shape), rng.random(shape))
    assert stats.kstest(draws, stats.chi2(df).cdf).pvalue > 0.01
