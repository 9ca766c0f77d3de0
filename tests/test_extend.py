"""Methods from outside the package: registering them, storing their studies, and the command line."""

import ast
import dataclasses
import io
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.core import registry
from tests.tables.helpers import COLUMNS, START, stores
from tests.tables.studies import FOLDER, saved

ROOT = Path(__file__).parents[1]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]


class Model(eqx.Module):
    """It shares its name with a class that shipped studies hold."""

    used: jax.Array


class MeanFit(jc.Fit):
    model: Model


class DonorMean(jc.Method):
    """A plain mean, which one excluded unit's NaN would spoil."""

    pool: jax.Array | None = None
    size: str | None = eqx.field(static=True, default=None)
    level: float = 0.95

    def _fit(self, panel, key):
        treated, active = panel.treated.any(axis=0), panel.treated.any(axis=1)
        used = ~treated & (True if self.pool is None else self.pool)
        ours, theirs = (panel.outcome.mean(axis=1, where=units) for units in (treated, used))
        ones = jnp.ones_like(ours)
        law = {"point_var": ones, "cumulative_var": active.cumsum() * ones, "level": self.level}
        effect = jc.extend.effect_from_moments(ours, theirs, active, **law)
        found = jc.extend.fault(jc.Status.NO_DONOR, ~used.any())
        return MeanFit(*found, {}, effect, jc.extend.no_unit_effects(panel), Model(used))


def registered(name, **description):
    return jc.extend.register(type("Mean", (DonorMean,), {}), name=name, **description)


def analyze(method):
    return jc.analyze(stores(), method, **COLUMNS, treated="Aberdeen", start=START)


def test_a_method_that_declares_donors_has_them_handled_in_placebos():
    with_donors, without = (analyze(cls()) for cls in (registered("donor-mean", donors="pool"), DonorMean))
    assert with_donors.leave_one_out().result.used.sum() == 9
    with pytest.raises(jc.DataError, match="too few placebos"):
        without.leave_one_out()


def test_declared_columns_are_loaded_and_a_declared_season_is_known():
    study = analyze(registered("sized", columns={"size": "label"})(size="size"))
    np.testing.assert_array_equal(study.panel.covariates["size"], [[0, 1] * 5])

    class Seasonal(DonorMean):
        period: int = eqx.field(static=True, default=1)

    jc.extend.register(Seasonal, name="seasonal", season="period")
    assert registry.describe(Seasonal).seasons(Seasonal(period=7)) == (7,)


def test_a_study_is_stored_under_listed_names_whatever_its_classes_are_called(tmp_path):
    cls = registered("stored-mean", stored={"result": MeanFit, "donors used": Model})
    analyze(cls()).save(tmp_path / "study")
    with zipfile.ZipFile(tmp_path / "study") as archive:
        assert not re.search(rb"Mean|Model", archive.read("study.json"))
    assert jc.load(tmp_path / "study").fit.model.used.sum() == 9
    assert jc.load(FOLDER / "transfer.jaxcausal").fit.regression.model.effect == ("size=large",)
    del registry._classes["stored-mean"]
    with pytest.raises(jc.DataError, match="'stored-mean', which is not registered"):
        jc.load(tmp_path / "study")


def test_what_would_not_load_is_refused_when_it_is_saved(tmp_path):
    study = saved("classic-synth")
    odd = eqx.tree_at(lambda fit: fit.weights, study.fit, jnp.zeros(2, jnp.bfloat16))
    cases = {
        "MeanFit cannot be saved.*stored=": analyze(registered("unlisted")()),
        "DonorMean cannot be saved.*register": analyze(DonorMean()),
        "bfloat16 cannot be saved": dataclasses.replace(study, fit=odd),
        "would not open again.*labels": dataclasses.replace(
            study, data=dataclasses.replace(study.data, units=("one",))
        ),
    }
    for message, unsavable in cases.items():
        with pytest.raises(TypeError, match=message):
            unsavable.save(tmp_path / "study")
    assert not list(tmp_path.iterdir())


def test_a_registered_subclass_keeps_its_parents_abilities_and_opens_again(tmp_path):
    class Mine(jc.ClassicSynth):
        pass

    jc.extend.register(Mine, name="mine")
    dataclasses.replace(saved("classic-synth"), method=Mine()).save(tmp_path / "study")
    loaded = jc.load(tmp_path / "study")
    assert type(loaded.method) is Mine and "weights" in loaded.tables
    assert registry.describe(jc.ClassicSynth).name == "classic-synth"


def test_a_subclasss_study_from_version_1_opens_as_its_parent(tmp_path):
    with zipfile.ZipFile(FOLDER / "synth.jaxcausal") as old, zipfile.ZipFile(tmp_path / "study", "w") as new:
        document = json.load(io.BytesIO(old.read("study.json")))
        document["method"]["class"], document["fit"]["class"] = "Mine", "MyFit"
        document["method"]["fields"]["extra"] = {"class": "Helper", "fields": {}}
        for member in old.namelist():
            new.writestr(member, json.dumps(document) if member == "study.json" else old.read(member))
    with pytest.warns(jc.StudyWarning, match="fitted by Mine, a subclass of RobustSynth"):
        assert jc.load(tmp_path / "study").to_dict() == saved("synth").to_dict()


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"name": "synth"}, "already has the name"),
        ({"name": "My method"}, "lower-case"),
        ({"name": "x", "donors": "mask"}, "no field 'mask'. It has: pool, size, level"),
        ({"name": "x", "columns": {"size": "text"}}, "'text' is no kind of column"),
        ({"name": "x", "questions": ["why"]}, "'why' is no question"),
        ({"name": "x", "stored": {"a": dict}}, "stored takes"),
    ],
)
def test_a_slip_in_a_description_is_refused_at_once(description, message):
    with pytest.raises((ValueError, TypeError), match=message):
        registered(**description)


def test_a_class_may_be_defined_again_but_not_displaced():
    registered("again")
    second = registered("again")
    assert registry.method_class("again") is second
    with pytest.raises(ValueError, match="already has the name"):
        jc.extend.register(type("Other", (DonorMean,), {}), name="again")


def test_a_method_that_needs_arguments_does_not_end_a_comparison():
    class Needy(DonorMean):
        def __init__(self, size, level=0.95):
            self.pool, self.size, self.level = None, size, level

    jc.extend.register(Needy, name="needy")
    table = analyze(registered("plain")()).compare(["plain", "needy"]).to_frame()
    assert "cannot be made at its defaults" in table.loc["needy"].to_string()


def test_another_packages_method_reaches_the_command_line_and_a_broken_one_is_named(tmp_path):
    (tmp_path / "plugin.py").write_text((ROOT / "examples" / "own_method.py").read_text())
    (info := tmp_path / "plugin-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[jaxcausal.methods]\ndifferences = plugin\nbroken = absent\n")
    stores().to_csv(tmp_path / "stores.csv", index=False)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    flags = "--outcome sales --time date --unit store --treatment on --json --no-cache --method"

    def estimate(name):
        command = [sys.executable, "-m", "jaxcausal", "estimate", "stores.csv", *flags.split(), name]
        environment = os.environ | {"PYTHONPATH": path}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
        )

    assert json.loads(estimate("differences").stdout)["overall"]["value"] == pytest.approx(10, abs=0.5)
    failed = estimate("broken")
    assert failed.returncode == 2 and "'broken' failed to load from absent" in failed.stderr


def test_no_code_outside_a_methods_folder_names_its_class():
    homes = {registry.method_class(name).__name__: folder for name, folder in registry.BUILT_IN.items()}
    found = [
        (path.name, cls)
        for path in (ROOT / "jaxcausal").rglob("*.py")
        for cls, folder in homes.items()
        if path.parent.name != folder
        and path != ROOT / "jaxcausal" / "__init__.py"
        and re.search(rf"\b{cls}\b", path.read_text())
    ]
    assert found == []


def test_type_checkers_see_every_lazy_name_where_it_really_is():
    tree = ast.parse(Path(jc.__file__).read_text())
    typed = next(node for node in tree.body if isinstance(node, ast.If)).body
    homes = {alias.asname: node.module for node in typed for alias in node.names}
    assert sorted(homes) == jc.__all__
    assert all(getattr(jc, name) is getattr(sys.modules[home], name) for name, home in homes.items())


def test_the_addresses_of_0_2_0_still_hold():
    from jaxcausal import effect, status, tables
    from jaxcausal.tables import errors

    assert all(getattr(tables, name) is getattr(jc, name) for name in tables.__all__)
    assert errors.DataError is jc.DataError and status.fault is jc.extend.fault
    assert effect.effect_from_draws is jc.extend.effect_from_draws
