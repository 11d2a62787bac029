import gc
import os
from pathlib import Path

import jax
import pytest

# Tracing and compiling are most of the suite's time. The verbs set the first two flags themselves, but cannot under a
# test's own jit. The third suits a machine whose cores all run tests. An unknown flag ends the process, so each is set
# only up to the last JAX that is known to have it.
FLAGS = {
    "cpu_use_fusion_emitters=false": (0, 10),
    "backend_optimization_level=1": (0, 12),
    "cpu_parallel_codegen_split_count=1": (0, 12),
}
KNOWN = [f"--xla_{flag}" for flag, last in FLAGS.items() if jax.__version_info__[:2] <= last]
os.environ.setdefault("XLA_FLAGS", " ".join(KNOWN))
if "PYTEST_XDIST_WORKER" in os.environ:  # idle threads spin, on a core that the other worker needs
    os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(200_000)


def pytest_collection_modifyitems(items):
    """The longest file starts first and the short ones of the calibrator last, so that the workers end together."""
    items.sort(key=lambda item: (item.path.name != "test_reference.py", item.path.parent.name == "calibration"))


@pytest.fixture(scope="session")
def shared_quotes():
    """The folder of real chains, which their vendors' rights keep out of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "quotes"
    if not folder.is_dir():
        pytest.skip("the real option chains (../shared/quotes) are not on this machine")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _own_compilation_cache(tmp_path_factory):
    """Each worker keeps its programs, and never in the user's own cache."""
    folder = str(tmp_path_factory.mktemp("compiled"))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def _unload_programs():
    """Every loaded program holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
