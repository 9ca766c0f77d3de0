"""Devices, limits and releases of JAX that this machine lacks, by mocks and by forced host devices."""

import os
import subprocess
import sys
import textwrap
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.core import batching, chunks, memory
from jaxcausal.reading import precision
from jaxcausal.study import selftest
from jaxcausal_kernels import platforms
from tests.methods.conformance import KEY, START, panels

pytestmark = [
    pytest.mark.slow,
    pytest.mark.per_release,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]
YNN = "xla_cpu_experimental_ynn_fusion_type"
LIKELIHOOD = """
    import jaxcausal as jc
    model = jc.kernels.components.level(1.0).state_space(1.0, initial_sd=1.0)
    traced = jax.jit(jax.vmap(jc.kernels.log_likelihood, (None, 0))).trace(model, np.ones((3, 1, 1)))
    found = traced.lower().compile()(model, np.ones((3, 1, 1)))
    np.testing.assert_allclose(found, -0.25 - np.log(4 * np.pi) / 2, rtol=1e-5)
    assert "whole_loop" not in str(traced.jaxpr)
"""


def python(*parts, **environment):
    """What a new process that runs this code prints as warnings."""
    code = "\n".join(["import sys, jax, numpy as np", *map(textwrap.dedent, parts)])
    line = [sys.executable, "-W", "always::RuntimeWarning", "-c", code]
    done = subprocess.run(line, env=os.environ | environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_the_variable_makes_a_process_plain():
    assert "Warning" not in python(LIKELIHOOD, JAXCAUSAL_PLAIN="1")


@pytest.mark.parametrize(
    "harm",
    [
        "import equinox; sys.modules['jax.extend.source_info_util'] = None",
        "import equinox; del jax.interpreters.partial_eval.dce_rules",
        "import jax.extend.core as core; jax.__version_info__ = (0, 99, 0); core.jaxpr_as_fun = lambda: None",
    ],
    ids=["no module", "no name", "another meaning"],
)
def test_a_jax_that_lacks_an_internal_gets_plain_loops_and_one_warning(harm):
    assert python(harm, LIKELIHOOD).count("Plain JAX gives the same results") == 1


def test_an_unseen_jax_keeps_the_workaround_and_drops_only_what_it_refuses(monkeypatch):
    monkeypatch.setattr(platforms, "IS_UNSEEN_JAX", True)
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    assert YNN in platforms.compiler_options("cpu")
    with pytest.warns(RuntimeWarning, match="refuses the compiler option xla_retired"):
        assert not platforms._is_accepted("xla_retired", True)


def test_only_a_cpu_gets_options(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert platforms.compiler_options(platforms.default_platform(), 0) == {}
    with jax.default_device(jax.devices("cpu")[0]):
        assert YNN in platforms.compiler_options(platforms.default_platform())
    assert platforms.platform_of(jax.device_put(1.0, jax.devices("cpu")[0])) == "cpu"


def test_a_batch_uses_every_device_or_the_chosen_one():
    code = """
        from jaxcausal.core import batching
        rows, used, compile_chunk = np.arange(60.0).reshape(20, 3), [], batching._program
        batching._program = lambda *given: used.append(len(given[2])) or compile_chunk(*given)
        def total(scale, row):
            return scale * row.sum()
        second = jax.devices()[1]
        for route in ("loop", "vmap"):
            everywhere = batching.map_batch(total, 2.0, rows, route=route)
            with jax.default_device(second):
                chosen = batching.map_batch(total, 2.0, rows, route=route)
            placed = batching.map_batch(total, 2.0, jax.device_put(rows, second), route=route)
            assert chosen.devices() == placed.devices() == {second}
            np.testing.assert_allclose([everywhere, chosen, placed], [2 * rows.sum(axis=1)] * 3)
        assert used == [2, 0, 0] * 2
    """
    python(code, JAX_NUM_CPU_DEVICES="2")


def sorted_outer(_, row):
    return jax.numpy.sort(jax.numpy.outer(row, row).ravel())[17]


def test_a_little_more_or_less_free_memory_gives_the_same_width(monkeypatch):
    monkeypatch.setattr(chunks, "most_lanes", lambda: 2**16)
    monkeypatch.setattr(chunks, "core_count", lambda: 1)
    widths = set()
    for free in (7.0e6, 7.4e6, 7.9e6, 8.3e6):
        monkeypatch.setattr(chunks, "memory_budget", lambda free=free: free)
        widths.add(batching._Job(sorted_outer, None, jax.ShapeDtypeStruct((100,), float), 1000, "vmap").width)
    assert len(widths) == 1 and widths < {32, 64}


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/one", "jobs/memory.max"), ("4:memory:/jobs/one", "memory/jobs/one/memory.limit_in_bytes")],
)
def test_a_cgroups_limit_bounds_the_budget(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    for name, text in {"own": line, file: "400000000\n", "memory.max": "max\n"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.memory_budget() == 1e8


def test_a_dask_workers_limit_bounds_the_budget(monkeypatch):
    worker = SimpleNamespace(memory_manager=SimpleNamespace(memory_limit=1e9))
    monkeypatch.setitem(sys.modules, "distributed", SimpleNamespace(get_worker=lambda: worker))
    assert memory.memory_budget() == 2.5e8


@pytest.mark.parametrize("method", [jc.StaggeredDiD(), jc.SyntheticDiD(draws=20)], ids=["did", "sdid"])
def test_with_no_float64_a_large_level_is_centred_and_the_study_says_so(method, monkeypatch):
    outcome = 1e8 + np.random.default_rng(0).normal(size=(20, 8))
    outcome[15:, :2] += 3
    table = pd.DataFrame(outcome).add_prefix("unit ").assign(day=range(20))
    options = {"time": "day", "treated": ["unit 0", "unit 1"], "start": 15}
    exact = jc.analyze(table, method, **options)
    expected = exact.fit.effect, exact.calibrated
    monkeypatch.setattr(precision, "has_float64", lambda: False)
    rounded = jc.analyze(table, method, **options)
    assert rounded.fit.effect.overall.value.dtype == np.float32 and "centred" in str(rounded.summary())
    for found, wanted in zip((rounded.fit.effect, rounded.calibrated), expected, strict=True):
        np.testing.assert_allclose(found.overall.value, wanted.overall.value, atol=0.01)
        np.testing.assert_allclose(found.relative.value[-1], wanted.relative.value[-1], rtol=0.01)
        np.testing.assert_allclose(found.counterfactual[-1], wanted.counterfactual[-1], rtol=0, atol=0.01)


def test_debug_nans_is_quiet_in_a_fit_a_batch_and_a_study():
    method, panel = jc.StaggeredDiD(), panels()[0]
    table = pd.DataFrame(np.asarray(panel.outcome)).add_prefix("unit ").assign(day=range(len(panel.outcome)))
    with jc.plain(), jax.debug_nans(True):
        assert method.fit(panel, KEY).ok and jc.fit_many(method, jc.stack([panel] * 2), KEY).ok.all()
        study = jc.analyze(table, method, time="day", treated="unit 0", start=START)
        assert study.calibrated.overall.lower > 0


def test_the_self_test_passes_here_and_fails_on_a_disagreement(monkeypatch, capsys):
    line = ["selftest", "--method", "did", "--batch", "4"]
    assert main(line) == 0
    printed = capsys.readouterr().out
    assert printed.count("```") == 2 and f"jax {jax.__version__}" in printed and "  ok" in printed
    in_batch = selftest._in_batch
    monkeypatch.setattr(selftest, "_in_batch", lambda *given: 1.1 * in_batch(*given))
    assert main(line) == 1
    assert "DISAGREES" in capsys.readouterr().out
