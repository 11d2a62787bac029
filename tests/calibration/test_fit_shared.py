"""Fits to real surfaces. benchmarks/fit_quality.py has the longer ones."""

import pytest

import fstjax as fst
from fstjax.calibration import calibrate, read_quotes

# Real surfaces do put parameters on their bounds.
pytestmark = pytest.mark.filterwarnings("ignore::fstjax.calibration.CalibrationWarning")


@pytest.mark.parametrize(
    ("model", "keywords", "bound"),
    [
        (fst.Kou, {}, 0.0385),
        (fst.Heston, {}, 0.0133),
        (fst.Bates, {}, 0.0064),
        pytest.param(fst.Merton, {"regimes": 2, "switch_jumps": True}, 0.0047, marks=pytest.mark.optimised),
    ],
    ids=["kou", "heston", "bates", "regimes"],
)
def test_dax(shared_quotes, model, keywords, bound):
    fit = calibrate(model, read_quotes(shared_quotes / "surfaces/dax_2002-07-05_long.csv"), **keywords)
    assert fit.converged
    assert fit.quotes_used == 104
    assert fit.rmse_vol <= bound


@pytest.mark.parametrize(("model", "book"), [(fst.VarianceGamma, 3.74), (fst.NIG, 3.29), (fst.CGMY, 2.93)])
def test_schoutens_in_both_forms_is_as_good_as_the_book(shared_quotes, model, book):
    stem = shared_quotes / "surfaces/spx_2002-04-18_schoutens"
    long = calibrate(model, read_quotes(f"{stem}_long.csv"), loss="price")
    matrix = read_quotes(f"{stem}_matrix.csv", spot=1124.47, rate=0.019, dividend_yield=0.012, holds="calls")
    assert long.rmse_price <= book + 0.005
    assert fst.to_dict(calibrate(model, matrix, loss="price").model) == pytest.approx(fst.to_dict(long.model))


@pytest.mark.parametrize(
    ("name", "forward"),
    [("spx_2011-01-24.csv", 1291.1), ("spx_2020-03-22_quotedata.dat", 2300.25), ("spx_2026-03-14_quotedata.csv", 6627)],
)
def test_kou_converges_on_cboe_chains(shared_quotes, name, forward):
    fit = calibrate(fst.Kou, read_quotes(shared_quotes / "cboe" / name))
    assert fit.converged
    assert fit.expiries["forward"].iloc[0] == pytest.approx(forward, rel=0.002)
