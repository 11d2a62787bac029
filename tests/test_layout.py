"""The package's shape: old import paths, the names of classes and the docstrings of public names."""

import ast
import collections
import importlib
import inspect
import pickle
from pathlib import Path

import pytest

import fstjax as fst
from fstjax import calibration
from fstjax._moved import MOVED

ROOT = Path(__file__).parents[1]
SOURCES = {path.resolve() for package in ("fstjax", "calibration") for path in (ROOT / package).rglob("*.py")}
PUBLIC = {name: getattr(module, name) for module in (fst, calibration) for name in module.__all__}


@pytest.mark.parametrize(("old", "new"), [*MOVED.items(), ("tables.dates", "io.dates")])
def test_an_old_path_gives_the_module_that_replaced_it(old, new):
    assert importlib.import_module(f"fstjax.{old}") is importlib.import_module(f"fstjax.{new}")


def test_a_pickle_that_names_an_old_path_opens():
    assert pickle.loads(b"cfstjax.portfolio.holdings\nPortfolio\n.") is fst.Portfolio


def test_a_module_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("fstjax.tables.chairs")


def test_no_two_classes_share_a_name():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_bytes())))
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert {name for name, count in counts.items() if count > 1} == set()


def test_every_public_name_has_a_docstring_of_its_own():
    nodes = {name: ast.parse(inspect.getsource(inspect.unwrap(item))).body[0] for name, item in PUBLIC.items()}
    assert [name for name, node in nodes.items() if not ast.get_docstring(node)] == []


def test_json_knows_built_in_classes_by_the_public_names_and_not_by_their_module():
    rival = type("Merton", (fst.Merton,), {"__module__": "fstjax.models.rival"})
    assert type(fst.from_dict(fst.to_dict(rival(0.2, 1, 0, 0.1)))) is fst.Merton
    with pytest.raises(ValueError, match="Unknown type 'Contract'"):
        fst.from_dict({"type": "Contract"})
