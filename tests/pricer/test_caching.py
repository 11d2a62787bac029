import os
import subprocess
import sys

import pytest

from fstjax import caching

PROGRAM = """
import sys, jax, fstjax as fst
jax.numpy.sin(1.0)
fst.cache_programs(sys.argv[1])
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
print(fst.price(fst.European(fst.Put(100), 1), fst.BlackScholes(0.2), fst.Market(100)), any(hits))
"""


def test_programs_are_kept_and_a_damaged_one_is_replaced(tmp_path):
    def run():
        done = subprocess.run(
            [sys.executable, "-W", "error", "-c", PROGRAM, tmp_path], capture_output=True, text=True, check=True
        )
        price, hit = done.stdout.split()
        assert float(price) == pytest.approx(7.9655674554, abs=1e-8)
        return hit == "True"

    assert not run()
    entry = max(tmp_path.glob("*-cache"), key=lambda path: path.stat().st_size)
    assert run()
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    run()
    assert entry.stat().st_size > 0.9 * size


def test_an_address_is_passed_on_untouched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/programs")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    caching.cache_before_import()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "gs://bucket/programs"
    assert not list(tmp_path.iterdir())
