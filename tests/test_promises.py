"""What users' programs and saved files rely on. Lines may be added to data/interface.txt, but none may be taken away.

The files data/fit_v*.json were written by a release, so they are never written again.
"""

import dataclasses
import inspect
import json
import tomllib
from pathlib import Path

import pytest
import typer

import fstjax as fst
from fstjax import calibration
from fstjax.cli import _application

DATA = Path(__file__).parent / "data"
RESULTS = (fst.Greeks, fst.Solution, calibration.DeskRisk, calibration.Fit, calibration.Risk, calibration.Surface)


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def described(name, item):
    if not inspect.isclass(item):
        yield name + signature(item)
    elif issubclass(item, Exception):
        yield f"{name} is a {next(base.__name__ for base in item.__mro__ if base.__module__ == 'builtins')}"
    else:
        yield name if item in RESULTS else name + signature(item)
        fields = [field.name for field in dataclasses.fields(item)]
        yield from (f"{name}.{field}" for field in fields if item in RESULTS and not field.startswith("_"))
        for member, value in vars(item).items():
            offered = item in (*RESULTS, fst.LevyModel, fst.JointLevyModel) or isinstance(value, classmethod)
            if offered and member not in fields and not member.startswith("_"):
                value = getattr(item, member)
                yield f"{name}.{member}{signature(value) if callable(value) else ''}"


def interface():
    for module in (fst, calibration):
        for name in sorted(module.__all__):
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(_application()).commands.items():
        yield f"fstjax {name} " + " ".join(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))


def test_public_names_signatures_and_flags():
    assert list(interface()) == (DATA / "interface.txt").read_text(encoding="utf-8").splitlines()


def test_a_fit_saved_in_format_1_opens_whole():
    saved, fit = json.loads((DATA / "fit_v1.json").read_bytes()), calibration.Fit.load(DATA / "fit_v1.json")
    assert saved["format_version"] == 1
    assert fit.to_dict() == saved
    put = fst.European(fst.Put(100), 0.5)
    assert float(fst.price(put, fit.model, fit.market)) == pytest.approx(5.072463, abs=1e-6)
    for call in (fit.sensitivities, lambda: fit.quote_risk(put), lambda: calibration.plot_residuals(fit)):
        with pytest.raises(ValueError, match=r"format 1, which holds no quotes\. Fit again"):
            call()


@pytest.mark.parametrize(
    ("kind", "price", "vegas"),
    [("mixture", 3.433997, [0.048849, 6.001850, 18.390728]), ("family", 3.395041, [-0.098639, 6.017106, 17.431492])],
)
def test_a_fit_saved_in_format_2_has_the_risk_that_it_had(kind, price, vegas):
    path, put = DATA / f"fit_v2_{kind}.json", fst.European(fst.Put(97), 0.4)
    fit = calibration.Fit.load(path)
    assert fit.to_dict() == json.loads(path.read_bytes())
    assert float(fst.price(put, fit.model, fit.market)) == pytest.approx(price, abs=1e-6)
    assert list(fit.quote_risk(put).groupby("maturity")["vega"].sum()) == pytest.approx(vegas, abs=1e-4)


def test_the_wheel_lists_every_package_and_data_file():
    root = Path(__file__).parents[1]
    listed = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]
    packages, shipped, present = set(), set(), set()
    for name, folder in listed["package-dir"].items():
        for package in (path.parent for path in (root / folder).rglob("__init__.py")):
            packages.add(".".join([name, *package.relative_to(root / folder).parts]))
            shipped |= {path for pattern in ("*.py", *listed["package-data"]["*"]) for path in package.glob(pattern)}
        present |= {path for path in (root / folder).rglob("[!.]*.*") if path.suffix != ".pyc"}
    assert packages == set(listed["packages"])
    assert present == shipped


if __name__ == "__main__":
    (DATA / "interface.txt").write_text("".join(f"{line}\n" for line in interface()), encoding="utf-8")
