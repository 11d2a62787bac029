import gc
import os
from pathlib import Path

import jax
import pytest

# Tracing and compiling are most of the suite's time. The verbs set the first two flags themselves, but cannot under a
# test's own jit. The third suits a machine whose cores all run tests.
FLAGS = "cpu_use_fusion_emitters=false", "backend_optimization_level=1", "cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # later ones lack the first, and an unknown flag ends the process
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in FLAGS))
gc.set_threshold(200_000)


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
