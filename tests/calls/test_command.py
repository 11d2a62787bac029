import json
import subprocess
import sys

import oracles
import pytest

import fstjax as fst
from fstjax.cli import main
from fstjax.io.atomic import write_atomically

BLACK_SCHOLES = "--model black-scholes -p sigma=0.2 --spot 100 --rate 0.05"
MODEL, PUT = fst.BlackScholes(0.2), fst.European(fst.Put([100]), 1)


@pytest.fixture
def run(monkeypatch, capsys):
    def run(flags, *more):
        monkeypatch.setattr(sys, "argv", ["fstjax", "price", *flags.split(), *more])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().out

    return run


@pytest.mark.parametrize("words", [[], ["price"], ["calibrate"], ["compare"]])
def test_help_imports_no_jax(words):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fstjax", *words, "--help"], capture_output=True, text=True
    )
    assert result.returncode == 0
    assert "Usage" in result.stdout
    assert not {"jax", "pandas"} & {line.split("|")[-1].strip() for line in result.stderr.splitlines()}


def test_a_table_of_strikes_with_greeks(run):
    code, text = run(f"{BLACK_SCHOLES} --maturity 1 --strike 90:110:10 --payoff call")
    assert code == 0
    assert all(name in text for name in ("strike", "delta", "volga"))
    assert all(f"{oracles.black_scholes(1, 100, strike, 1, 0.2, 0.05):.6g}" in text for strike in (90, 100, 110))


def test_a_saved_fit_gives_the_model_and_the_market(run, tmp_path):
    saved = {"format_version": 1, "model": fst.to_dict(MODEL), "market": fst.to_dict(fst.Market(100, 0.05))}
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    _, text = run("--maturity 1 --strike 90:110:10 --payoff call --spot 105 --json --fit", str(tmp_path / "fit.json"))
    assert json.loads(text)["results"][0]["price"] == pytest.approx(oracles.black_scholes(1, 105, 90, 1, 0.2, 0.05))


@pytest.mark.parametrize(
    ("flags", "option", "dividends"),
    [
        ("--dates 0.5,1", fst.Bermudan(PUT.payoff, [0.5, 1]), []),
        (
            "--maturity 1 --lower 80 --knock in --rebate 1 --monitoring 0.5:1:0.5",
            fst.KnockIn(PUT, 80, None, 1, [0.5, 1]),
            [],
        ),
        ("--date 2025-01-01 --dates 6m,2026-01-01", fst.Bermudan(PUT.payoff, [0.5, 1]), []),
        (
            "--date 2025-01-01 --maturity 20260101 --lower 80 --knock in --rebate 1 --monitoring 6m:1y:6m",
            fst.KnockIn(PUT, 80, None, 1, [0.5, 1]),
            [],
        ),
        (
            "--date 2025-01-01 --maturity 1y --cash-dividend 2024-12-15:2,2025-03-15:2 --proportional-dividend 6m:0.01",
            PUT,
            [fst.CashDividend(0.2, 2), fst.ProportionalDividend(0.5, 0.01)],
        ),
        ("--maturity 1 --shouts 2 --shout-kind lock-in", fst.Shout(PUT.payoff, 1, 2, "lock_in"), []),
        (
            "--maturity 1 --cash-dividend 0.3:2 --proportional-dividend 0.6:0.01",
            PUT,
            [fst.CashDividend(0.3, 2), fst.ProportionalDividend(0.6, 0.01)],
        ),
    ],
)
def test_flags_build_the_contract(run, flags, option, dividends):
    result = json.loads(run(f"{BLACK_SCHOLES} --strike 100 --no-greeks --json {flags}")[1])
    assert result["option"] == fst.to_dict(option)
    assert result["results"][0]["price"] == fst.price(option, MODEL, fst.Market(100, 0.05, 0, dividends))[0]


def test_json_takes_tenors_and_dates_in_its_times(run):
    option = {"type": "Bermudan", "payoff": {"type": "Put", "strike": [100]}, "dates": ["6m", "2026-01-01"]}
    _, text = run(f"{BLACK_SCHOLES} --date 2025-01-01 --no-greeks --json --option", json.dumps(option))
    assert json.loads(text)["option"]["dates"] == [0.5, 1]


def test_several_assets_as_json(run):
    model, option = fst.MultiAsset([MODEL, MODEL], 0.5), fst.European(fst.Call(0, fst.Spread()), 1)
    _, text = run("--spot 100,95 --no-greeks --model", fst.to_json(model), "--option", fst.to_json(option))
    assert f"{oracles.black(1, 100, 95, 0.04):.6g}" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model black-scholes -p sigma=-1 --spot 100 --maturity 1", "BlackScholes.sigma must be"),
        ("--model kou -p sigma=0.2 --spot 100 --maturity 1", "Kou needs the field 'intensity'"),
        ("--model cow --spot 100 --maturity 1", "--model must be JSON or one of"),
        ("--fit missing.json --maturity 1", "no file 'missing.json'"),
        (f"{BLACK_SCHOLES} --strike 100", "No maturity"),
        (f"{BLACK_SCHOLES} --maturity 1 --strike 1:2", "--strike needs numbers"),
        (f"{BLACK_SCHOLES} --maturity 1 --style american --dates 1", "--dates has no effect"),
        (f"{BLACK_SCHOLES} --maturity 1 --rebate 1", "no barrier"),
        (f"{BLACK_SCHOLES} --maturity 2025-03-21", "today's is not known. Pass date= (--date)"),
        (f"{BLACK_SCHOLES} --maturity 2025-03-21 --date 2025-03-22", "in the past"),
        (f"{BLACK_SCHOLES} --maturity 03/04/2025 --date 2025-01-01", "--date-order"),
        (f"{BLACK_SCHOLES} --maturity 1 --date 2025-01-01", "--date has no effect"),
        (f"{BLACK_SCHOLES} --maturity 1 --shouts 5000", "limit of 250"),
        (f"{BLACK_SCHOLES} --maturity 1 --shouts 26 --cash-dividend 3m:1", "limit of 25 with cash"),
    ],
)
def test_bad_input_is_one_message(run, flags, message):
    code, text = run(flags)
    assert message in code
    assert "\n" not in code
    assert not text


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "fit.json"
    write_atomically(target, "old")
    with pytest.raises(UnicodeError):
        write_atomically(target, "new \ud800")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit.json", "old")]
