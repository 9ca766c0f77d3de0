"""Summaries, plots and reports of saved studies, so that nothing is fitted here."""

import base64
import csv
import dataclasses
import io
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import equinox as eqx
import numpy as np
import pytest

from jaxcausal.core.method import replaced
from jaxcausal.core.registry import BUILT_IN
from jaxcausal.report import formats
from tests.tables.helpers import STORES
from tests.tables.studies import saved

HOSTILE = (
    "<script>alert(1)</script>",
    "=1+2",
    r"$\oops{$",
    "@SUM(A1)",
    '"><img src=x>',
    "-2+3",
    "東京",
    "$5 to $6",
)


def words(study):
    return " ".join(study.summary().split())


def with_fit(study, where, value):
    return dataclasses.replace(study, fit=eqx.tree_at(where, study.fit, value), calibrate=False)


def hostile_study():
    study = saved("synth")
    units = (*HOSTILE, *STORES[len(HOSTILE) :])
    names = {"outcome_name": HOSTILE[0] + HOSTILE[2], "time_name": HOSTILE[2], "notices": HOSTILE}
    return dataclasses.replace(
        study, data=dataclasses.replace(study.data, units=units, **names), calibrate=False
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("name", "phrases", "plots"),
    [
        ("transfer", ["ATE", "intercept, area", "size large 5"], {"groups", "units", "forecast"}),
        ("imputation", ["ATT", "for each unit of dose"], {"groups"}),
        ("arima", ["ARIMA(0,0,0), chosen by BIC", "nearby", "sigma "], {"residuals"}),
        ("reg-arima", ["log(sales)", "shift", "ar1"], {"residuals"}),
        ("synth", ["for Aberdeen", "rank", "Hull"], {"weights", "spectrum", "validation"}),
        ("classic-synth", ["7 treated days", "Hull"], {"weights", "units"}),
        ("impact", ["inclusion", "9 regressors"], {"inclusion", "components"}),
        ("spatial", ["an increase in 4", "2 regions"], {"trend_test", "selection"}),
    ],
)
@pytest.mark.study
def test_every_method_has_its_summary_and_a_self_contained_report(name, phrases, plots, tmp_path):
    study = saved(name)
    for phrase in (
        *phrases,
        "assumptions",
        "is statistically significant",
        formats.number(study.fit.effect.overall.value),
    ):
        assert phrase in words(study)
    assert plots <= set(study.plots)
    study.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert page.tags.count("img") >= len(plots - {"forecast", "groups"}) + 1
    assert all(link.startswith("data:") for link in page.links) and "script" not in page.tags


@pytest.mark.parametrize("name", BUILT_IN)
def test_json_is_strict_and_matches_the_fit(name, tmp_path):
    study = saved(name)
    study.to_json(tmp_path / "result.json")
    result = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert (result["method"], result["status"], result["level"]) == (name, "ok", 0.95)
    assert result["overall"]["lower"] == study.fit.effect.overall.lower
    assert result["cumulative"]["value"] == study.fit.effect.cumulative.value[-1]
    assert result["series"][30]["time"] == "2024-01-31" and result["series"][30]["active"] is True


def test_the_main_plot_draws_the_fit():
    study = saved("synth")
    effect, (paths, point, cumulative) = study.fit.effect, study.plot().axes
    drawn = [*paths.lines, point.lines[0], cumulative.lines[0]]
    expected = [effect.counterfactual, effect.observed, effect.point.value, effect.cumulative.value]
    np.testing.assert_array_equal([line.get_ydata() for line in drawn], expected)
    band = paths.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((effect.observed - effect.point.lower).max())
    with pytest.raises(ValueError, match="no plot 'weight'; it has 'effect', 'weights'"):
        study.plot("weight")


def test_an_effect_over_all_units_gives_the_treated_counterfactual_no_band():
    series = saved("transfer").to_frame()
    assert series["counterfactual_lower"].isna().equals(series["active"])


def test_the_prose_follows_the_interval():
    study = with_fit(saved("synth"), lambda fit: fit.effect.overall.lower, np.array(-1.0))
    assert "includes zero, so the effect is not statistically significant" in words(study)
    assert "to have changed sales" in words(study)
    overall = saved("synth").fit.effect.overall
    below = replaced(overall, lower=-overall.upper, value=-overall.value, upper=-overall.lower)
    study = with_fit(study, lambda fit: fit.effect.point.value, -study.fit.effect.point.value)
    assert "lowered" in words(with_fit(study, lambda fit: fit.effect.overall, below))


def test_an_undefined_relative_effect_is_explained():
    study = with_fit(saved("synth"), lambda fit: fit.effect.overall.upper, np.array(1000.0))
    assert "relative effect is undefined, because" in words(study) and "nan" not in words(study).split()
    assert study.to_dict()["verdict"]["relative"]["value"] is None


def test_a_logarithm_is_explained_in_per_cent():
    study = saved("reg-arima")
    change = np.expm1(study.fit.effect.overall.value)
    assert change == pytest.approx(10 / 95, abs=0.015)
    assert study.verdict.relative.value == pytest.approx(change, rel=1e-3)
    assert f"That is {100 * study.verdict.relative.value:+.3g}%" in words(study)
    assert study.to_dict()["relative"]["value"] == pytest.approx(change)


def test_poor_diagnostics_warn():
    study = saved("impact")
    healthy = dataclasses.replace(
        study.fit.diagnostics, r_hat={"a": np.array([1.0, np.nan])}, ess={"a": np.array(900.0)}
    )
    assert with_fit(study, lambda fit: fit.diagnostics, healthy).warnings == ()
    poor = dataclasses.replace(
        healthy, r_hat={"b": np.array(1.3)}, ess={"c": np.array(12.0)}, divergences=np.array(3)
    )
    text = words(with_fit(study, lambda fit: fit.diagnostics, poor))
    assert "R-hat is 1.30 for b" in text and "only 12 for c" in text and "3 divergent" in text


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_draws_go_to_arviz_with_their_labels():
    study = saved("impact")
    draws = study.to_arviz().posterior["coefficients"].sel(regressor="Bath")
    np.testing.assert_array_equal(draws, study.fit.posterior["coefficients"][..., 1])
    assert list(saved("spatial").to_arviz().posterior["average_effect"].unit) == STORES[:4]
    with pytest.raises(ValueError, match="no posterior draws"):
        saved("synth").to_arviz()


def test_users_text_stays_text_in_html_and_plots(tmp_path):
    study = hostile_study()
    study.report(tmp_path / "report.html")
    page, cell = Page((tmp_path / "report.html").read_text(encoding="utf-8")), Page(study._repr_html_())
    assert "script" not in page.tags + cell.tags and HOSTILE[0] in cell.text
    assert all(text in page.text for text in HOSTILE) and all(link.startswith("data:") for link in page.links)
    images = [base64.b64decode(link.partition(",")[2]) for link in page.links if "svg" in link[:20]]
    drawn = {text for image in images for text in ElementTree.fromstring(image).itertext()}
    assert set(HOSTILE[1:]) <= drawn


def test_users_text_is_no_formula_in_csv(tmp_path):
    hostile_study().to_csv(tmp_path / "weights.csv", "weights")
    rows = dict(csv.reader(io.StringIO((tmp_path / "weights.csv").read_text(encoding="utf-8"))))
    assert {"'=1+2", "'@SUM(A1)", "'-2+3", "東京"} <= set(rows)
    assert float(rows["'=1+2"]) == saved("synth").fit.weights[0, 1]


def test_staggered_starts_and_times_used_as_a_baseline_are_explained():
    study = saved("transfer")
    treatment = study.data.treatment.copy()
    treatment[30, 1:] = 0
    other = dataclasses.replace(
        study,
        method=replaced(study.method, pre_period=3),
        data=dataclasses.replace(study.data, treatment=treatment),
    )
    for one, explained in ((study, False), (other, True)):
        assert one.verdict.cells == 40 - 3 * explained
        assert ("Used as baseline" in one.plot().axes[0].get_legend_handles_labels()[1]) == explained


def test_a_notebook_shows_summaries_and_figures():
    study = saved("synth")
    assert repr(study.summary()) == str(study.summary()) and len(repr(study)) < 120
    assert study.plot("weights")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234567.8, "1,234,568"), (-0.012345, "-0.01235"), (-0.0, "0"), (2.5e-9, "2.5e-09"), (np.inf, "inf")],
)
def test_numbers(value, text):
    assert formats.number(value) == text
