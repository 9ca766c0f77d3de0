"""Programs that are kept between processes, and tables that share them."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.cache import folder, keys, programs
from jaxcausal.checks.calibration import in_turn
from jaxcausal.checks.calibration.placebos import Placebo
from jaxcausal.cli import main
from jaxcausal.core import waiting
from jaxcausal.core.panel import with_arrays
from jaxcausal_kernels import loops
from tests import support

pytestmark = [
    pytest.mark.slow,
    pytest.mark.per_release,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]
ROOT = Path(__file__).parents[1]


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCAUSAL_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


def compilations():
    """Run a small program as a new process would, and check its result."""
    programs._in_memory.clear()
    outcome = np.arange(8.0).reshape(4, 2)
    panel = with_arrays(None, outcome=outcome, treatment=1.0 * (outcome == 6))
    control = Placebo(np.True_, np.False_, np.False_, np.int32(0), np.array([-1, 0]))
    with support.count_compilations() as compiled, programs.kept_programs(10**5):
        shown, _ = in_turn._shown(panel, np.ones(2, bool), control, False)
    np.testing.assert_array_equal(shown.outcome, outcome * [np.nan, 1])
    return len(compiled)


def test_a_program_is_kept_privately_and_leaves_jaxs_settings_alone(own_folder):
    settings = dict(jax.config.values)
    assert [compilations(), compilations()] == [1, 0] and jax.config.values == settings
    assert [path.stat().st_mode & 0o777 for path in (own_folder, *own_folder.iterdir())] == [0o700, 0o600]


@pytest.mark.parametrize(
    "harm",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(path.read_bytes()[:500] + b"!" + path.read_bytes()[501:]),
        lambda path: path.write_bytes(b""),
        lambda path: path.chmod(0o666),
        lambda path: folder.write(path.stem, b"whole, but no program"),
    ],
)
def test_a_damaged_or_foreign_entry_is_rebuilt(own_folder, harm):
    compilations()
    harm(*own_folder.iterdir())
    assert [compilations(), compilations()] == [1, 0]


def test_an_entry_under_another_name_or_in_a_shared_folder_is_not_read(own_folder):
    folder.write("one", b"code")
    (own_folder / "two.program").hardlink_to(own_folder / "one.program")
    assert [folder.read("one"), folder.read("two")] == [b"code", None]
    own_folder.chmod(0o777)
    assert folder.read("one") is None and "others may write" in folder.obstacle()


def test_other_code_or_settings_get_another_program(own_folder, monkeypatch):
    compilations()
    with jax.default_matmul_precision("float32"):
        assert compilations() == 1
    monkeypatch.setattr(keys, "machine", lambda: "another release")
    assert compilations() == 1


def test_a_key_tells_static_options_apart_and_refuses_foreign_code():
    class Mine(jc.RobustSynth):
        pass

    assert keys.outline(jc.RobustSynth(level=0.8)) == keys.outline(jc.RobustSynth())
    assert keys.outline(jc.CausalArima((1, 0, 0))) != keys.outline(jc.CausalArima((0, 0, 1)))
    with pytest.raises(keys.ForeignError):
        keys.outline(jc.Calibrated(Mine()))


def test_the_switch_keeps_nothing(own_folder, monkeypatch):
    monkeypatch.setenv("JAXCAUSAL_NO_CACHE", "1")
    assert [compilations(), compilations()] == [1, 1] and not own_folder.parent.exists()


def test_the_folder_is_bounded_shown_and_cleared_but_for_other_files(own_folder, monkeypatch, capsys):
    monkeypatch.setenv("JAXCAUSAL_CACHE_MB", "1")
    for age, name in enumerate("abc"):
        folder.write(name, bytes(400_000))
        os.utime(own_folder / f"{name}.program", (age, age))
        folder.read("a")
    assert sorted(path.stem for path in own_folder.iterdir()) == ["a", "c"]
    (own_folder.parent / "notes-cache").touch()
    assert main(["cache"]) == 0 and "2 programs, 0.8 MB of at most 1" in capsys.readouterr().out
    assert main(["cache", "clear"]) == 0 and "0 programs" in capsys.readouterr().out
    assert (own_folder.parent / "notes-cache").exists()


def test_a_long_wait_is_named_only_where_somebody_watches(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_QUIET_SECONDS", 0.01)
    for watched in (False, True):
        monkeypatch.setattr(waiting, "is_watched", lambda watched=watched: watched)
        with waiting.waiting("Fitting"), waiting.waiting("Compiling"):
            time.sleep(0.3)
        assert ("\rCompiling ... 0 s" in capsys.readouterr().err) == watched


def table(times, units):
    noise = np.random.default_rng(0).normal(size=(40, 16))[:times, :units]
    return pd.DataFrame(50 + noise).add_prefix("s").assign(day=range(times))


def test_one_more_day_or_unit_compiles_nothing_and_gives_the_array_layers_result():
    jc.analyze(table(36, 10), jc.RobustSynth(), time="day", treated="s0", start=30).summary()
    with support.count_compilations() as compiled:
        study = jc.analyze(table(37, 11), jc.RobustSynth(), time="day", treated="s0", start=30)
        study.summary()
    assert compiled == []
    plain = jc.Calibrated(jc.RobustSynth()).fit(
        jc.Panel(study.panel.outcome, study.panel.treatment), jax.random.key(0)
    )
    support.assert_trees_close((study.fit, study.calibrated), (plain.model, plain.effect), atol=1e-8)


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *arguments], cwd=ROOT, **pipes, **options)


_RUN = (
    "import jax; jax.config.update('jax_enable_x64', True); "
    "from tests.test_cache import *; print(compilations())"
)


@pytest.mark.study
def test_two_processes_at_once_and_one_killed_while_writing_leave_a_sound_cache(own_folder):
    killed = start("-c", f"import os; os.fsync = lambda _: os.kill(os.getpid(), 9); {_RUN}")
    assert killed.wait() == -9 and [path.suffix for path in own_folder.iterdir()] == [".part"]
    assert [process.wait() for process in [start("-c", _RUN), start("-c", _RUN)]] == [0, 0]
    assert start("-c", _RUN).communicate()[0] == "0\n"


@pytest.mark.study
def test_a_warmed_command_neither_traces_nor_compiles_and_a_cold_one_can_be_interrupted(own_folder, tmp_path):
    table(37, 11).to_csv(tmp_path / "sales.csv", index=False)
    line = [
        "-m",
        "jaxcausal",
        "estimate",
        tmp_path / "sales.csv",
        "--time",
        "day",
        "--treated",
        "s0",
        "--start",
        "30",
    ]
    logged = os.environ | {"JAX_LOG_COMPILES": "1"}
    cold = start(
        *line, env=logged, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    next(text for text in cold.stderr if "MLIR module conversion" in text)
    cold.send_signal(signal.SIGINT)
    assert "Interrupted" in cold.communicate()[1] and cold.returncode == 130
    assert start("-m", "jaxcausal", "cache", "warm", "--times", "40", "--units", "9").wait() == 0
    out, err = start(*line, env=logged).communicate()
    assert (
        "Average effect" in out
        and "XLA compilation" not in err
        and "MLIR module conversion jit(stage" not in err
    )


def test_a_method_of_ones_own_is_traced_again_and_compiled_only_if_it_changed():
    outside = {"level": 0.0}

    class Constant(jc.Method):
        level: float = 0.95

        def _fit(self, panel, key):
            y, active, ones = panel.outcome[:, 0], panel.treated[:, 0], jax.numpy.ones(len(panel.outcome))
            law = {"point_var": ones, "cumulative_var": active.cumsum() * ones, "level": self.level}
            effect = jc.extend.effect_from_moments(y, outside["level"] * ones, active, **law)
            return jc.Fit(np.int32(0), np.int32(-1), {}, effect, jc.extend.no_unit_effects(panel))

    def answer():
        table = pd.DataFrame({"t": range(8), "y": 5.0})
        return jc.analyze(
            table, Constant(), outcome="y", time="t", start=5, calibrate=False
        ).verdict.average.value

    assert answer() == 5
    with support.count_compilations() as compiled:
        assert answer() == 5 and not compiled
    outside["level"] = 2.0
    assert answer() == 3


def test_a_fit_that_cannot_fit_in_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("jaxcausal.core.memory._installed", lambda: 2e9)
    square = loops.program(lambda x: jax.numpy.outer(x, x))
    with pytest.raises(jc.DataError, match=r"needs 80\.0 GB"), programs.kept_programs(10):
        square(np.ones(100_000))
