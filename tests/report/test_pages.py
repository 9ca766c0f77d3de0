"""What a page says first, its totals, its fonts, and how a browser shows it."""

import dataclasses
import io
import shutil
import warnings

import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.report import canvas, fonts, formats, study_page
from tests.tables.studies import saved

HOSTILE = '<img src=x onerror="document.title=1">&amp;</li></pre><script>document.title=2</script>'


@pytest.mark.parametrize("name", ["classic-synth", "sdid", "transfer"])
def test_the_total_is_over_all_treated_units(name):
    """Four stores gain 10 or 20 a day."""
    study = saved(name)
    gains = np.where(np.arange(len(study.units)) % 2, 20, 10) * (study.data.treatment != 0)
    total = study.to_dict()["total"]
    assert total["value"] == pytest.approx(gains.sum(), rel=0.03)
    assert total["observed"] == pytest.approx(study.data.outcome[gains > 0].sum())
    assert f"or {formats.number(total['value'])} in all" in " ".join(study.summary().split())


def test_a_total_of_logarithms_is_in_the_outcomes_units():
    study = saved("reg-arima")
    assert study.data.log and study.to_dict()["total"]["value"] == pytest.approx(100, rel=0.1)


def test_a_script_that_no_font_has_is_warned_of_once(monkeypatch):
    monkeypatch.setattr(fonts, "_warned", False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            figure, (axes,) = canvas.new_figure()
            monkeypatch.setattr(fonts, "_family_with", lambda character: None)
            axes.set_yticks([0, 1], ["\u6771\u4eac", "\u5927\u962a"])
            figure.savefig(io.BytesIO(), format="png")
    assert [warning.category for warning in caught] == [jc.StudyWarning]


def test_an_installed_font_takes_over_for_another_script():
    if not (family := fonts._family_with("\u6771")):
        pytest.skip("needs a font with Japanese characters")
    figure, (axes,) = canvas.new_figure()
    axes.set_yticks([0], ["\u6771\u4eac"])
    figure.savefig(io.BytesIO(), format="png")
    assert family in axes.get_yticklabels()[0].get_fontfamily()


@pytest.fixture(scope="module")
def browser():
    if not (
        path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    ):
        pytest.skip("needs Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.mark.parametrize("width", [1280, 390])
def test_a_browser_keeps_users_text_as_text_and_shows_the_answer_first(browser, width):
    study = saved("synth")
    data = dataclasses.replace(
        study.data,
        units=(HOSTILE, *study.units[1:]),
        outcome_name=HOSTILE,
        source=HOSTILE,
        notices=(HOSTILE,),
    )
    hostile = dataclasses.replace(study, data=data, calibrate=False)
    # With the page's own policy lifted, escaping alone must hold.
    page, requests = browser.new_page(viewport={"width": width, "height": 800}, bypass_csp=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.set_content(study_page.study_page(hostile, HOSTILE))
    assert (
        HOSTILE in page.title()
        and HOSTILE in page.inner_text(".verdict")
        and page.inner_text("footer").count(HOSTILE) == 2
    )
    assert page.locator("script, img:not([src^='data:'])").count() == 0
    assert [url for url in requests if not url.startswith("data:")] == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.set_content(study_page.study_page(study))
    assert (
        "chaining" not in page.inner_text("main") and page.locator("figure").first.bounding_box()["y"] < 500
    )
