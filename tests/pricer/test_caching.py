import os
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

import fstjax as fst
from fstjax import caching

pytestmark = pytest.mark.newest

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
    entry = max(tmp_path.glob("*/*-cache"), key=lambda path: path.stat().st_size)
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
    assert sum(path.stat().st_size for path in tmp_path.glob("*/*-cache")) <= 20_000


def test_the_folder_is_for_its_owner_alone(tmp_path):
    own = Path(caching._prepared(tmp_path / "new", 1))
    assert [path.stat().st_mode & 0o777 for path in (own.parent, own)] == [0o700, 0o700]
    assert caching._prepared(own, 1) == str(own)
    own.chmod(0o777)
    with pytest.raises(PermissionError, match="another user can write"):
        fst.cache_programs(tmp_path / "new")
