import dataclasses
import io
import json
import zipfile

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.core.files import atomic
from jaxcausal.core.registry import BUILT_IN, method_class
from jaxcausal.reading.timeline import Timeline
from jaxcausal.tables import DataError
from tests.tables.studies import FOLDER, oldest_file, saved

pytestmark = pytest.mark.slow

SYNTH = FOLDER / "synth.jaxcausal"


def edited(path, change, members=None):
    """The saved synthetic control, with its document changed in place and members replaced."""
    with zipfile.ZipFile(SYNTH) as old, zipfile.ZipFile(path, "w") as new:
        document = json.loads(old.read("study.json"))
        change(document)
        contents = {name: old.read(name) for name in old.namelist()} | {"study.json": json.dumps(document)}
        for name, content in (contents | (members or {})).items():
            new.writestr(name, content)
    return path


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_oldest_file_opens_with_the_results_that_were_saved(name, tmp_path):
    study = saved(name)
    assert type(study.method) is method_class(name)
    pd.testing.assert_frame_equal(
        study.to_frame("summary"), pd.read_csv(oldest_file(name).with_suffix(".csv"), index_col=0)
    )
    study.save(tmp_path / "again")
    again = jc.load(tmp_path / "again")
    assert again.to_dict() == study.to_dict()
    with zipfile.ZipFile(tmp_path / "again") as archive:
        assert b"jaxcausal." not in archive.read("study.json")  # No module path is promised.


def test_version_2_keeps_a_design():
    study, data = saved("design"), saved("design").data
    expected = pd.read_csv(oldest_file("design").with_suffix(".csv"), index_col=0)
    pd.testing.assert_frame_equal(study.to_frame("summary"), expected)
    assert (data.cluster_name, data.weight_name, list(data.arms)) == ("pair", "area", ["compact", "large"])
    assert str(data.timeline.zone) == "Asia/Tokyo" and study.fit.group_time.value.shape == (40, 40)


def test_a_row_for_every_start_in_version_1_reads_as_it_did():
    did, sdid = saved("did").fit, saved("sdid").fit
    assert list(np.flatnonzero(did.sizes.any(axis=1))) == [30, 34] and did.group_time.value[30, 35] > 5
    np.testing.assert_allclose(sdid.time_weights.sum(axis=1), np.isin(np.arange(40), [30, 34]))


def test_zones_and_priors_survive(tmp_path):
    study = saved("impact")
    hours = pd.date_range("2024-10-26 12:00", periods=40, freq="h", tz="Europe/London")
    data = dataclasses.replace(study.data, timeline=Timeline(hours, "second", 3600.0))
    priors = {"level_sd": dist.HalfNormal(0.3), "observation_sd": dist.TruncatedNormal(1.0, 2.0, low=0.0)}
    dataclasses.replace(study, data=data, method=jc.CausalImpact(inference="nuts", priors=priors)).save(
        tmp_path / "s"
    )
    loaded = jc.load(tmp_path / "s")
    assert loaded.data.timeline.labels == data.timeline.labels
    for name, prior in priors.items():
        assert loaded.method.priors[name].log_prob(0.4) == prior.log_prob(0.4)


def test_a_field_that_the_file_predates_takes_its_default(tmp_path):
    study = jc.load(edited(tmp_path / "old", lambda document: document["method"]["fields"].pop("noise")))
    assert study.method.noise == jc.RobustSynth().noise


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: document.update(version=99), "newer jaxcausal.*Upgrade"),
        (lambda document: document.update(format="other"), "not a saved study"),
        (lambda document: document["fit"].update({"class": "Popen"}), "damaged.*unknown entry"),
        (lambda document: document["fit"]["fields"].pop("effect"), "damaged.*lacks its field 'effect'"),
        (lambda document: document["data"]["dict"]["units"]["tuple"].pop(), "labels do not match"),
    ],
)
def test_a_newer_or_altered_file_is_refused(tmp_path, change, message):
    with pytest.raises(DataError, match=message):
        jc.load(edited(tmp_path / "study", change))


def test_pickled_arrays_are_refused(tmp_path):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}], object), allow_pickle=True)
    with pytest.raises(DataError, match="damaged"):
        jc.load(edited(tmp_path / "study", lambda _: None, {"arrays/0.npy": buffer.getvalue()}))


def test_a_cut_flipped_or_absent_file_is_refused(tmp_path):
    content = SYNTH.read_bytes()
    flipped = content[:200] + bytes([content[200] ^ 1]) + content[201:]
    for damaged in (b"", content[: len(content) // 2], flipped):
        (tmp_path / "study").write_bytes(damaged)
        with pytest.raises(DataError, match="damaged"):
            jc.load(tmp_path / "study")
    with pytest.raises(DataError, match="No such file"):
        jc.load(tmp_path / "absent")


def test_a_users_own_class_is_not_saved(tmp_path):
    class Mine(jc.ClassicSynth):
        pass

    with pytest.raises(TypeError, match="Mine cannot be saved"):
        dataclasses.replace(saved("classic-synth"), method=Mine()).save(tmp_path / "study")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_study_of_an_earlier_release_has_a_verdict_that_agrees_with_what_it_holds(name):
    study = saved(name)
    verdict, effect = study.verdict, study.calibrated or study.fit.effect
    assert verdict.average.sign == verdict.total.sign == verdict.relative.sign == 1
    assert verdict.average.lower < verdict.average.value < verdict.average.upper < np.inf
    if not study.data.log:
        assert verdict.average.value == pytest.approx(effect.overall.value, rel=0.1)
