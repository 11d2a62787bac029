"""Saved fits, rankings, plots, the report and the two subcommands."""

import dataclasses
import json
import subprocess
import sys
from html.parser import HTMLParser
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fstjax as fst
from fstjax.calibration import Fit, calibrate, compare, plot_residuals, plot_smiles, read_quotes, write_report
from fstjax.cli import main

CHAIN = str(files("fstjax.calibration") / "data" / "synthetic_chain.csv")


@pytest.fixture(scope="module")
def fit():
    return calibrate(fst.Kou, read_quotes(CHAIN))


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """The command's exit message (None for success) and its standard output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["fstjax", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code or None, capsys.readouterr().out

    return call


def test_the_bundled_chain_is_labelled_and_fits_inside_its_spreads(fit):
    assert fit.source["underlying"] == "SYNTHETIC"
    assert fit.converged
    assert fit.inside_spread > 0.95


def test_a_saved_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = Fit.load(tmp_path / "fit.json")
    assert loaded.to_dict() == fit.to_dict()
    pd.testing.assert_frame_equal(loaded.parameters, fit.parameters)
    assert calibrate(loaded, fit.surface, starts=1).rmse_vol == pytest.approx(fit.rmse_vol)
    pd.testing.assert_frame_equal(loaded.sensitivities(), fit.sensitivities())
    for name, each in (("live", fit), ("loaded", loaded)):
        write_report(each, tmp_path / name)
    assert (tmp_path / "live").read_bytes() == (tmp_path / "loaded").read_bytes()


@pytest.mark.parametrize("text", ["", "[]", '{"model": 1}', '{"format_version": 1, "model": 1, "market": 2}'])
def test_other_files_are_not_fits(tmp_path, text):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(ValueError, match="is not a saved fit"):
        Fit.load(tmp_path / "fit.json")


def test_the_held_out_error_is_that_of_fits_to_the_other_expiries(fit):
    ranking = compare(fit.surface, [fst.BlackScholes, fst.Kou, fst.Merton], weights="equal")
    assert list(ranking.index) == ["Kou", "Merton", "BlackScholes"]
    vols, part = fit.surface.quotes["vol"], fit.surface.quotes["expiry"] % 3
    errors = np.concatenate([vols[part == k] - vols[part != k].mean() for k in range(3)])
    assert ranking.loc["BlackScholes", "held_out_rmse_vol"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)


def test_plots_show_the_models_vols(fit):
    smiles, residuals = plot_smiles(fit, [1, -1]), plot_residuals(fit)
    last = fit.quotes.query("expiry == 5")
    line = next(line for line in smiles.axes[1].lines if line.get_label() == "model")
    np.testing.assert_allclose(np.interp(last["strike"], *line.get_data()), 100 * last["model_vol"], atol=1e-3)
    assert len(residuals.axes[0].collections[0].get_offsets()) == fit.quotes_used
    plt.close("all")
    with pytest.raises(ValueError, match="from 0 to 5"):
        plot_smiles(fit, [6])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_text_stays_text(fit, tmp_path):
    name = "<script>alert(1)</script>"
    write_report(
        dataclasses.replace(fit, source=fit.source | {"underlying": name}, assumptions=(name,)), tmp_path / "r"
    )
    page = Page(tmp_path / "r")
    assert "script" not in page.tags
    assert page.text.count(name) == 3
    assert len(page.links) == 4
    assert all(link.startswith("data:image/png") for link in page.links)
    assert "eta_down" in page.text
    assert "12 no bid" in page.text


def test_calibrate_then_price_and_warm_start(run, fit, tmp_path):
    error, text = run("calibrate", CHAIN, "--model", "kou", "--json", "--out", "fit.json", "--residuals", "r.csv")
    shown = json.loads(text)
    assert error is None
    assert shown == json.loads((tmp_path / "fit.json").read_text())
    assert shown["model"] == fst.to_dict(fit.model)
    assert {"maturity", "forward", "discount"} <= set(shown["expiries"][0])
    assert len(pd.read_csv(tmp_path / "r.csv")) == shown["quotes_used"] < shown["quotes_read"]

    flags = ["--start", "fit.json", "--penalty", "0.01", "--fix", "p_up,sigma=0.14", "--max-maturity", "1"]
    again = json.loads(run("calibrate", CHAIN, *flags, "--bound", "intensity=1:", "--json")[1])
    assert (again["model"]["p_up"], again["model"]["sigma"]) == (shown["model"]["p_up"], 0.14)
    assert len(again["expiries"]) == 5


def test_the_fit_is_saved_when_its_reader_closes_the_pipe(fit, tmp_path):
    command = [sys.executable, "-m", "fstjax", "calibrate", CHAIN, "--model", "kou", "--out", tmp_path / "fit.json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert Fit.load(tmp_path / "fit.json").rmse_vol == pytest.approx(fit.rmse_vol)


def test_an_output_that_fails_does_not_cost_the_others(run, monkeypatch, tmp_path):
    def fit_and_lose_the_folder(*arguments, **keywords):
        (tmp_path / "gone").rmdir()
        return calibrate(*arguments, **keywords)

    (tmp_path / "gone").mkdir()
    monkeypatch.setattr("fstjax.calibration.calibrator.calibrate", fit_and_lose_the_folder)
    outputs = ["--out", "gone/fit.json", "--residuals", "r.csv", "--report", "r.html"]
    error, _ = run("calibrate", CHAIN, "--model", "kou", "--max-maturity", "2m", *outputs)
    assert "Cannot write gone/fit.json" in error
    assert error.endswith("Written: r.csv, r.html.")
    assert "eta_down" in Page(tmp_path / "r.html").text
    assert 0 < pd.read_csv(tmp_path / "r.csv")["maturity"].max() <= 2 / 12


def test_tables_and_columns(run, tmp_path):
    pd.read_csv(CHAIN, skiprows=1).rename(columns={"bid": "Lo, $", "ask": "Hi"}).to_csv(tmp_path / "q.csv", index=False)
    error, text = run("calibrate", "q.csv", "--model", "kou", "--columns", "Lo, $=bid,Hi=ask")
    assert error is None
    assert all(words in text for words in ("standard error", "138 of 300", "no bid"))
    assert run("compare", CHAIN, "--models", "black-scholes,kou")[1].split("\n")[-4].startswith("Kou")
    rows = json.loads(run("compare", CHAIN, "--models", "black-scholes,kou", "--folds", "0", "--json")[1])["models"]
    assert [(row["name"], row["held_out_rmse_vol"]) for row in rows] == [("Kou", None), ("BlackScholes", None)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "No model"),
        (["--model", "sabr"], "must be one of black-scholes"),
        (["--model", "kou", "--out", "missing/fit.json"], "its folder does not exist"),
        (["--model", "kou", "--report", "."], "not a plain file"),
        (["--model", "kou", "--out", "a", "--report", "a"], "would overwrite"),
        (["--model", "kou", "--fix", "sigma=x"], "needs a number"),
        (["--model", "kou", "--bound", "sigma=1"], "NAME=LOWER:UPPER"),
        (["--model", "kou", "--columns", "bid"], "NAME=MEANING"),
        (["--model", "kou", "--min-maturity", "9"], "Widen the bounds"),
        (["--model", "kou", "--max-maturity", "soon"], "a tenor such as 3M"),
        (["--model", "kou", "--starts", "1000000000"], "limit of 10,000"),
        (["--model", "kou", "--cash-dividend", "3m"], "TIME:AMOUNT"),
        (["--start", "none.json"], "none.json"),
    ],
)
def test_bad_flags_give_one_message(run, flags, message):
    error, text = run("calibrate", CHAIN, *flags)
    assert message in error
    assert text == ""


def test_help_imports_nothing_heavy():
    code = "import sys, fstjax.cli; print({'jax', 'pandas', 'numpy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
