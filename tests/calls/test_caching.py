import os
import subprocess
import sys
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest

import fstjax as fst
from fstjax import pricing
from fstjax._jax import caching, executables, threads

pytestmark = pytest.mark.newest

PROGRAM = """
import sys, jax, fstjax as fst
jax.numpy.sin(1.0)
fst.cache_programs(sys.argv[1])
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: traced.append("attempt" in fun_name))
print(fst.price(fst.European(fst.Put(100), 1), fst.BlackScholes(0.2), fst.Market(100)), not any(traced))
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
    entry = max(tmp_path.glob("*/*-*"), key=lambda path: path.stat().st_size)
    assert run()
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert not run()
    assert entry.stat().st_size > 0.9 * size


def test_a_key_covers_all_but_the_numbers(tmp_path, monkeypatch):
    def key(*arguments, function=pricing.attempt):
        return executables.path_of(function, arguments, (tmp_path, tuple(jax.config.values.items())))

    class Own(fst.BlackScholes):
        pass

    put = fst.European(fst.Put(100), 1)
    assert key(put) == key(fst.European(fst.Put(90), 2))
    others = [fst.European(fst.Call(100), 1), fst.European(fst.Put([100]), 1), fst.American(fst.Put(100), 1)]
    others += [fst.Swing(put.payoff, [1], rights) for rights in (1, 2)]
    others += [fst.Grid(64), fst.Grid(64, plain=True), 1, 1.0, True, np.ones(1), np.ones(1, int)]
    keys = [key(put), key(put, function=pricing.price), *map(key, others)]
    with jax.default_matmul_precision("highest"):
        keys.append(key(put))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(key(put))
    monkeypatch.setattr(executables, "_source", lambda: "edited")
    keys.append(key(put))
    assert len(set(keys) - {None}) == len(keys)
    assert key(Own(0.2)) is key(fst.Payoff(lambda spot: spot)) is key(put, function=lambda: 0) is key(object()) is None


def test_code_that_changed_after_the_import_has_no_key(tmp_path, monkeypatch):
    monkeypatch.setattr(executables, "_IMPORTED_AT", 0)
    assert executables.path_of(pricing.attempt, (), (tmp_path, ())) is None


def test_a_program_that_warns_is_not_stored(tmp_path):
    def doubtful(x):
        threads.warn("Doubtful.", fst.AccuracyWarning)
        return x

    with pytest.warns(fst.AccuracyWarning):
        executables.compile_and_write(tmp_path / "entry", doubtful, [np.ones(())], {})
    assert not list(tmp_path.iterdir())


def test_a_stored_program_may_call_lapack(tmp_path):
    def inverse(matrix):
        return jax.numpy.linalg.inv(matrix)

    executables.compile_and_write(tmp_path / "entry", inverse, [np.eye(2)], {})
    program = """
import pathlib, sys, numpy as np, fstjax._jax.executables as stored
assert stored.read_and_run(pathlib.Path(sys.argv[1]), [2 * np.eye(2)])[1].item(0) == 0.5
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "entry"], check=True)


def test_an_address_is_passed_on_untouched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/programs")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    caching.cache_before_import()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "gs://bucket/programs"
    assert not list(tmp_path.iterdir())


def entry(folder, number, size):
    """A whole one, named as JAX names them. A higher `number` was used later."""
    (path := folder / f"jit_f-{number:064x}-cache").write_bytes(zlib.compress(os.urandom(size)))
    os.utime(path, (number, number))
    return path


def test_only_our_own_files_are_removed(tmp_path):
    (own := tmp_path / caching.SUBFOLDER).mkdir(0o700)
    users = [tmp_path / "quotes-cache", own / "notes-cache", entry(tmp_path, 1, 100)]
    for path in [*users, damaged := entry(own, 2, 100)]:
        path.write_text("not a program")
    caching._prepared(tmp_path, 1)
    assert [path.read_text() for path in users] == ["not a program"] * 3
    assert not damaged.exists()


def test_the_programs_used_longest_ago_make_room(tmp_path):
    own = Path(caching._prepared(tmp_path, 1))
    entries = [entry(own, number, 1000) for number in (3, 1, 4, 2)]
    caching._trim(own, 2500)
    assert [path.exists() for path in entries] == [True, False, True, False]
    with pytest.raises(ValueError, match="max_bytes must be a number of bytes"):
        fst.cache_programs(tmp_path, max_bytes="1 GB")


def test_the_limit_holds_when_a_run_ends(tmp_path):
    program = PROGRAM.replace("sys.argv[1]", "sys.argv[1], max_bytes=20_000")
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)
    assert sum(path.stat().st_size for path in tmp_path.glob("*/*-*")) <= 20_000


def test_the_folder_is_for_its_owner_alone(tmp_path):
    own = Path(caching._prepared(tmp_path / "new", 1))
    assert [path.stat().st_mode & 0o777 for path in (own.parent, own)] == [0o700, 0o700]
    assert caching._prepared(own, 1) == str(own)
    own.chmod(0o777)
    with pytest.raises(PermissionError, match="another user can write"):
        fst.cache_programs(tmp_path / "new")
