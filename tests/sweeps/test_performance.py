"""Performance measures against the formulas of Morris, White and Crowther (2019), and failures by part."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc

KEY, COUNT, EFFECTS = jax.random.key(1), 400, [0.0, 0.5]
pytestmark = pytest.mark.quick_compile


def estimator(key, effect, method):
    sample = effect + jax.random.normal(key, (12,))
    value = sample.mean() if method == "mean" else jnp.sort(sample)[2:].mean()
    sd = sample.std(ddof=1) / 12**0.5
    return {"estimate": value, "truth": effect, "sd": sd, "lower": value - 2 * sd, "upper": value + 2 * sd}


def both(key, effect):
    return {name: estimator(key, effect, name) for name in ("mean", "trimmed")}


@pytest.fixture(scope="module")
def result():
    return jc.sweep(both, KEY, COUNT, {"effect": EFFECTS})


def figures(table, **where):
    rows = table[np.all([table[name] == value for name, value in where.items()], axis=0)]
    return {row.measure: (row.value, row.mcse) for row in rows.itertuples()}


def test_each_measure_and_its_error_follow_the_papers_formulas(result):
    cells = {name: values[1] for name, values in result.values["trimmed"].items()}
    n, errors, variances = COUNT, cells["estimate"] - 0.5, cells["sd"] ** 2
    spread, mse, widths = cells["estimate"].std(ddof=1), np.mean(errors**2), cells["upper"] - cells["lower"]
    covered = np.mean((cells["lower"] <= 0.5) & (cells["upper"] >= 0.5))
    rejected = np.mean((cells["lower"] > 0) | (cells["upper"] < 0))
    expected = {
        "bias": (errors.mean(), spread / n**0.5),
        "empirical_se": (spread, spread / (2 * (n - 1)) ** 0.5),
        "model_se": (variances.mean() ** 0.5, (variances.var(ddof=1) / (4 * n * variances.mean())) ** 0.5),
        "rmse": (mse**0.5, (np.sum((errors**2 - mse) ** 2) / (n * (n - 1))) ** 0.5 / (2 * mse**0.5)),
        "coverage": (covered, (covered * (1 - covered) / n) ** 0.5),
        "width": (widths.mean(), widths.std(ddof=1) / n**0.5),
        "power": (rejected, (rejected * (1 - rejected) / n) ** 0.5),
        "failures": (0, 0),
    }
    found = figures(result.performance(), effect=0.5, method="trimmed")
    assert list(found) == list(expected)
    np.testing.assert_allclose(list(found.values()), list(expected.values()), rtol=1e-10)


def test_paired_differences_have_smaller_errors_than_unpaired_ones(result):
    grid = {"effect": EFFECTS, "method": ["mean", "trimmed"]}
    paired, unpaired = (jc.sweep(estimator, KEY, COUNT, grid, paired=x) for x in (["method"], False))
    found, apart = (figures(x.performance(against="mean"), effect=0.5) for x in (paired, unpaired))
    differences = np.diff(paired.values["estimate"][1], axis=0)
    assert found["bias"] == pytest.approx((differences.mean(), differences.std(ddof=1) / COUNT**0.5))
    assert apart["bias"][1] == pytest.approx(
        (unpaired.values["estimate"][1].var(1, ddof=1).sum() / COUNT) ** 0.5
    )
    assert all(found[name][1] < apart[name][1] for name in found if name != "failures")
    as_parts = figures(result.performance(against="mean"), effect=0.5)
    np.testing.assert_allclose(list(as_parts.values()), list(found.values()), atol=1e-12)


@pytest.mark.parametrize("paired", [True, False])
def test_the_error_of_an_averaged_difference_is_its_spread_over_repeated_studies(paired):
    whole = jc.sweep(both, KEY, 150 * 200, {"effect": EFFECTS}, paired=paired, route="vmap")

    def study(index):
        values = jax.tree.map(lambda x: x[:, 150 * index :][:, :150], whole.values)
        found = jc.SweepResult(values, whole.grid, 150, whole.paired)
        table = found.performance(against="mean", over="effect").set_index("measure")
        return table.loc[["bias", "empirical_se", "rmse", "coverage", "power"], ["value", "mcse"]].to_numpy()

    values, errors = np.array([study(index) for index in range(200)]).T
    np.testing.assert_allclose(errors.mean(axis=1), values.std(axis=1, ddof=1), rtol=0.15)


def test_the_truth_may_be_given_by_an_axis_or_a_number(result):
    bare = jc.sweep(
        lambda key, effect: estimator(key, effect, "mean")["estimate"], KEY, COUNT, {"effect": EFFECTS}
    )
    expected = figures(result.performance(), effect=0.5, method="mean")["rmse"]
    for truth in ("effect", 0.5):
        assert figures(bare.performance(truth=truth), effect=0.5)["rmse"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="no estimate with its truth"):
        bare.performance()


def test_a_papers_table_has_a_column_a_measure(result, tmp_path):
    table = result.performance(over="effect").replace({"trimmed": "cut_20%"})
    table = table[table["measure"].isin(["bias", "rmse"])]
    bias, error = figures(table, method="mean")["bias"]
    header, _, row, _ = table.to_markdown().splitlines()
    assert header == "| method | bias | RMSE |"
    assert row.startswith(f"| mean | {bias:.3f} ({error:.3f}) | ")
    table.to_latex(tmp_path / "table.tex")
    lines = (tmp_path / "table.tex").read_text().splitlines()
    assert (lines[0], lines[5][:13]) == (r"\begin{tabular}{lrr}", r"cut\_20\% & 0")


def test_the_zip_plot_has_every_miss_above_its_line(result, tmp_path):
    figure = result.zip_plot(method="trimmed")
    assert len(figure.axes) == 2
    ends = np.array(figure.axes[0].collections[0].get_segments())
    misses = (ends[:, 0, 0] > 0) | (ends[:, 1, 0] < 0)
    coverage = figures(result.performance(), effect=0.0, method="trimmed")["coverage"][0]
    np.testing.assert_array_equal(misses, ends[:, 0, 1] > 100 * coverage)
    assert len(result.plot("rmse").axes[0].containers) == 2
    result.report(tmp_path / "page.html")
    assert "empirical se" in (tmp_path / "page.html").read_text()


def _nested(error, is_bad):
    status = jnp.where(is_bad, jc.Status.NOT_CONVERGED.value, 0)
    return {"steady": {"bias": error, "ok": True}, "fragile": {"bias": error, "status": status}}


@pytest.mark.parametrize(
    ("layout", "steady", "fragile", "failure"),
    [
        (_nested, "steady.bias", "fragile.bias", ("fragile", "not_converged")),
        (lambda x, bad: {"a": x, "b": jnp.where(bad, jnp.nan, x)}, "a", "b", ("b", "nan")),
        (lambda x, bad: {"a": x, "b": {"x": x, "ok": ~bad}}, "a", "b.x", ("b", "not_ok")),
        (
            lambda x, bad: {"x": jnp.stack([x, x]), "ok": jnp.stack([True, ~bad])},
            "x[0]",
            "x[1]",
            ("[1]", "not_ok"),
        ),
    ],
)
def test_one_methods_failure_spoils_no_other(layout, steady, fragile, failure):
    found = jc.sweep(lambda key: layout(x := jax.random.normal(key), x > 0.5), KEY, COUNT)
    errors, row = jc.sweep(jax.random.normal, KEY, COUNT).values, found.summary().iloc[0]
    assert (row[steady], row[fragile]) == pytest.approx((errors.mean(), errors[errors <= 0.5].mean()))
    assert row[f"{failure[0]}.failures"] == row["failures"] == pytest.approx(np.mean(errors > 0.5))
    assert found.failures().to_numpy().tolist() == [[*failure, np.sum(errors > 0.5)]]


def test_a_comparison_with_nan_does_not_count_as_false():
    def covered(key):
        estimate = jnp.sqrt(jax.random.normal(key))
        return {"estimate": estimate, "covered": estimate < 100}

    assert jc.sweep(covered, KEY, 50).summary()["covered"][0] == 1


def test_scores_keep_a_fits_status():
    def replicate(key, rank):
        simulation = jc.simulate.robust_synth(key, units=8, times=30)
        return jc.score(jc.RobustSynth(rank=rank, ridge=0.1).fit(simulation.panel, key), simulation.effect)

    found = jc.sweep(replicate, KEY, 5, {"rank": [2, 99]})
    assert found.failures().to_numpy().tolist() == [[99, "", "rank_too_high", 5]]
    assert found.performance().query("measure == 'failures'")["value"].tolist() == [0, 1]
    np.testing.assert_allclose(found.values["estimate"] - found.values["truth"], found.values["bias"])
