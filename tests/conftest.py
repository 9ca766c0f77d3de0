import gc
import json
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxcausal.core import registry

jax.config.update("jax_enable_x64", True)
gc.set_threshold(
    200_000
)  # Tracing makes many lasting objects, which the collector would scan again and again.
if jax.__version_info__ < (0, 11):
    # The emitters that the library picks for itself there compile the tests' own programs sooner too.
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.environ.get('XLA_FLAGS', '')}"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """All workers share one cache of their own, which starts empty."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxcausal-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCAUSAL_CACHE_DIR"] = folder.name


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("JAXCAUSAL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the reference data: set JAXCAUSAL_DATA to its folder")
    return Path(folder)


@pytest.fixture(scope="session")
def reference(data_dir):
    return json.loads((data_dir / "reference.json").read_text())


@pytest.fixture(scope="module", autouse=True)
def _compilation(request):
    jax.config.update(
        "jax_disable_most_optimizations", bool(request.node.get_closest_marker("quick_compile"))
    )
    yield
    for name in set(registry._classes) - set(registry.BUILT_IN):
        del registry._classes[name]
    # Thousands of live executables would exhaust the process's memory mappings.
    jax.clear_caches()
