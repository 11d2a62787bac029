"""Every reference price, with default settings. Each row of the file names its source and its uncertainty."""

import json
from pathlib import Path

import jax
import pytest

import fstjax as fst

DATA = Path(__file__).parents[1] / "data"
CASES = [case for name in ("prices", "paths", "dynamics") for case in json.loads((DATA / f"{name}.json").read_bytes())]
BOUNDS = {
    **dict.fromkeys(["european", "stochastic_volatility"], 1e-8),
    **dict.fromkeys(["bermudan", "discrete_barrier", "two_asset_european"], 1e-6),
    **dict.fromkeys(["american", "deep_exercise", "continuous_barrier", "shout", "dividends"], 1e-5),
    "two_asset_early": 2e-5,
}
SIMULATED = "local_path", "large_basket"
GREEK_BOUNDS = {"vanna": {"rel": 1e-2, "abs": 1e-3}, "volga": {"rel": 1e-2}}


def over(cases):
    """Many steps on a grid in the variance, or a grid of several assets, take longer than compiling them does."""
    marks = {True: pytest.mark.optimised, False: ()}
    heavy = ("heston_cbar", "heston_dnt", "heston_amer", "worst_of")
    return pytest.mark.parametrize(
        "case", [pytest.param(case, id=case["id"], marks=marks[case["id"].startswith(heavy)]) for case in cases]
    )


def inputs(case):
    return [fst.from_dict(case[part]) for part in ("option", "model", "market")]


def allowed(case, tighter=1):
    if "allowed" in case:
        return case["allowed"]
    return BOUNDS[case["group"]] / tighter * inputs(case)[2].spot.ravel()[0] + case["uncertainty"]


@over([case for case in CASES if case["group"] not in SIMULATED])
def test_price(case):
    assert abs(fst.price(*inputs(case)) - case["value"]) <= allowed(case)


@over([case for case in CASES if case["group"] in SIMULATED])
def test_simulation(case):
    found = fst.simulate(*inputs(case), key=0)
    assert abs(found.price - case["value"]) <= allowed(case) + 3.5 * found.error
    assert found.error <= 0.03


@over([case for case in CASES if case["id"].startswith(("near_boundary", "table12", "bermudan_greeks_bs"))])
def test_high_accuracy_is_ten_times_tighter(case):
    assert abs(fst.price(*inputs(case), accuracy="high") - case["value"]) <= allowed(case, tighter=10)


@pytest.mark.unflagged
@over([case for case in CASES if case["id"] in ("table2", "table10", "table12", "table17", "bermudan_greeks_bs")])
def test_price_under_jit(case):
    assert abs(jax.jit(fst.price)(*inputs(case)) - case["value"]) <= allowed(case)


@over([case for case in CASES if "greeks" in case])
def test_greeks(case):
    greeks = fst.greeks(*inputs(case))
    for name, value in case["greeks"].items():
        assert getattr(greeks, name) == pytest.approx(value, **GREEK_BOUNDS.get(name, {"rel": 1e-3})), name


@over(CASES)
def test_json_round_trip(case):
    for item in inputs(case):
        assert fst.to_dict(fst.from_json(fst.to_json(item))) == fst.to_dict(item)
