"""A saved fit holds its quotes, and gives the live fit's risk with no refit."""

import functools
import json
import warnings
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import fstjax as fst
from fstjax.calibration import CalibrationWarning, Fit, calibrate, read_quotes, write_report

CHAIN = str(files("fstjax.calibration") / "data" / "synthetic_chain.csv")
AMERICAN = Path(__file__).parents[1] / "data" / "quotes" / "yahoo_reply.json"
KOU = fst.Kou(0.15, 1.5, 0.3, 20, 10)


@functools.cache
def chain():
    return read_quotes(CHAIN).select(max_maturity="7m")


def weighted():
    weights = np.arange(len(chain().quotes)) % 4
    keywords = {"fixed": {"p_up": 0.3}, "bounds": {"sigma": (0.15, 1)}, "penalty": 0.01, "robust": 0.05}
    return calibrate(KOU, chain(), weights=weights, loss="price", starts=1, **keywords)


FITS = {
    "weighted": weighted,
    "mixture": lambda: calibrate(fst.JumpMixture, chain(), piecewise=True),
    "whole mixture": lambda: calibrate(fst.JumpMixture, chain()),
    "regimes": lambda: calibrate(fst.BlackScholes, chain(), regimes=2, switch_jumps=True, starts=3),
    "family": lambda: calibrate(KOU, chain(), piecewise=True, penalty=0.01),
    "overlay": lambda: calibrate(fst.Heston, chain(), overlay=True),
    "american": lambda: calibrate(fst.BlackScholes, read_quotes(AMERICAN)),
}


@functools.cache
def fitted(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        return FITS[kind]()


@pytest.mark.parametrize(
    "kind", [name if name in ("weighted", "mixture") else pytest.param(name, marks=pytest.mark.slow) for name in FITS]
)
def test_a_loaded_fit_has_the_live_ones_quotes_and_risk(kind, tmp_path):
    fit = fitted(kind)
    fit.save(tmp_path / "fit.json")
    loaded = Fit.load(tmp_path / "fit.json")
    assert loaded.to_dict() == fit.to_dict() == json.loads((tmp_path / "fit.json").read_bytes())
    assert fst.to_dict(fst.from_json((tmp_path / "fit.json").read_bytes())["model"]) == fst.to_dict(fit.model)
    assert loaded.surface.columns == fit.surface.columns
    assert loaded.clock == fit.clock == loaded.surface.clock
    assert repr(loaded.surface) == repr(fit.surface)
    pd.testing.assert_frame_equal(loaded.quotes, fit.quotes, check_exact=True)
    pd.testing.assert_frame_equal(loaded.surface.dropped, fit.surface.dropped, check_dtype=False, check_exact=True)

    def total(model):
        return sum((leaf**2).sum() for leaf in jax.tree.leaves(model))

    pairs = [(each.sensitivities(), each.quote_risk(total)["vega"]) for each in (loaded, fit)]
    for ours, live in zip(*pairs, strict=True):
        assert np.abs(live.to_numpy()).max() > 0
        np.testing.assert_allclose(ours, live, atol=1e-8 * np.abs(live.to_numpy()).max(), rtol=0)
    if kind == "american":
        assert loaded.quotes["premium"].max() > 0
        again = calibrate(loaded, loaded.surface, starts=1)
        assert float(again.model.sigma) == pytest.approx(float(fit.model.sigma), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mixture", "family", "overlay"])
def test_a_loaded_fit_by_pieces_has_the_live_ones_report_and_hedges(kind, tmp_path):
    fit = fitted(kind)
    fit.save(tmp_path / "fit.json")
    loaded, put = Fit.load(tmp_path / "fit.json"), fst.European(fst.Put(97), 0.4)
    for name, each in (("live", fit), ("loaded", loaded)):
        write_report(each, tmp_path / name)
    assert (tmp_path / "live").read_bytes() == (tmp_path / "loaded").read_bytes()
    pd.testing.assert_frame_equal(loaded.quote_risk(put), fit.quote_risk(put), rtol=1e-6, atol=1e-8)
    assert loaded.quote_risk(put)["vega"].sum() > 0


def test_a_changed_or_damaged_file_gives_no_risk(tmp_path):
    def loaded(**changes):
        (tmp_path / "fit.json").write_text(json.dumps(saved | changes))
        return Fit.load(tmp_path / "fit.json")

    saved = fitted("weighted").to_dict()
    edited = loaded(model=saved["model"] | {"sigma": 0.3})
    assert edited.model.sigma == 0.3
    with pytest.raises(ValueError, match="not the one that was fitted"):
        edited.sensitivities()
    for damage in ({"quotes": {}}, {"quotes": saved["quotes"] | {"vol": [0.2]}}, {"clock": {"now": 1}}):
        with pytest.raises(ValueError, match="is not a saved fit"):
            loaded(**damage)
    with pytest.raises(ValueError, match="Upgrade fstjax"):
        loaded(format_version=3)
