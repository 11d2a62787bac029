"""The package's shape: old import paths, the size of folders and the names of classes."""

import importlib
import pickle

import pytest

from fstjax._moved import MOVED


@pytest.mark.parametrize(("old", "new"), [*MOVED.items(), ("tables.dates", "io.dates")])
def test_an_old_path_gives_the_module_that_replaced_it(old, new):
    assert importlib.import_module(f"fstjax.{old}") is importlib.import_module(f"fstjax.{new}")


def test_a_pickle_that_names_an_old_path_opens():
    from fstjax import Portfolio

    assert pickle.loads(b"cfstjax.portfolio.holdings\nPortfolio\n.") is Portfolio


def test_a_module_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("fstjax.tables.chairs")
