import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from fstjax._jax import compiling

# Compiling is most of the suite's time, and unoptimised code takes less than half as long. It runs a few times slower,
# so tests that compute much are marked `optimised`. The third flag suits a machine whose cores all run tests.
# An unknown flag ends the process, so each is set only up to the last JAX that is known to have it.
FLAGS = {
    "cpu_use_fusion_emitters=false": (0, 10),
    "backend_optimization_level=0": (0, 12),
    "cpu_parallel_codegen_split_count=1": (0, 12),
}
KNOWN = [f"--xla_{flag}" for flag, last in FLAGS.items() if jax.__version_info__[:2] <= last]
os.environ.setdefault("XLA_FLAGS", " ".join(KNOWN))
if "PYTEST_XDIST_WORKER" in os.environ:  # idle threads spin, on a core that the other worker needs
    os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(200_000)

MOST_CACHE_BYTES = 2**31


def pytest_configure(config):
    """Keep compiled programs in pytest's own folder, for other workers, subprocesses and later runs.

    JAX finds an entry by the program's text, so none is ever stale. This comes before collection, which would open the
    user's own cache.
    """
    if hasattr(config, "cache"):
        folder = config.cache.mkdir("programs")
    else:
        folder = Path(tempfile.mkdtemp())
        config.add_cleanup(lambda: shutil.rmtree(folder))
    is_worker = "PYTEST_XDIST_WORKER" in os.environ
    if not is_worker and sum(path.stat().st_size for path in folder.rglob("*")) > MOST_CACHE_BYTES:
        shutil.rmtree(folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(items):
    """The longest file starts first and the short ones of the calibrator last, so that the workers end together."""
    items.sort(
        key=lambda item: (item.path.name != "test_reference.py", item.path.parent.name in ("calibration", "quotes"))
    )


@pytest.fixture(scope="session")
def shared_quotes():
    """The folder of real chains, which their vendors' rights keep out of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "quotes"
    if not folder.is_dir():
        pytest.skip("the real option chains (../shared/quotes) are not on this machine")
    return folder


@pytest.fixture(autouse=True)
def _optimisation(request, monkeypatch):
    """A test that is marked `optimised` compiles its plain calls as a user's are compiled."""
    if request.node.get_closest_marker("optimised"):
        options = compiling._cpu_options() | {"xla_backend_optimization_level": 1}
        monkeypatch.setattr(compiling, "_cpu_options", lambda: options)


@pytest.fixture(scope="module", autouse=True)
def _unload_programs():
    """Every loaded program holds memory maps, and Linux allows a process 65,530 of them."""
    yield
    if compiling.memory_maps() > 15_000:
        jax.clear_caches()
