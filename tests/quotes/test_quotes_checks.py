"""What was read, against what the file itself says; and the command that shows it."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from known_market import MARKET, RATE, SPOT, TODAY, YIELD, assert_true_market, matrix, options, plain, says
from typer.testing import CliRunner

from fstjax.calibration.quotes import QuoteError, read_quotes
from fstjax.cli import _application

TRUE = options()


def warned(surface):
    return " ".join(surface.warnings)


def test_the_file_s_own_vols():
    assert read_quotes(plain().assign(iv=100 * TRUE.vol)).warnings == ()
    assert read_quotes(plain().assign(iv=TRUE.vol.where(TRUE.index % 2 == 0, -1))).warnings == ()
    assert "the file's 'iv' is" in warned(read_quotes(plain().assign(iv=1.7 * TRUE.vol)))
    assert "1 of the 3 expiries" in warned(read_quotes(plain().assign(iv=TRUE.vol * np.where(TRUE.days == 99, 1.7, 1))))
    with pytest.raises(QuoteError, match=r"vols of 2\d\.\d%, but the file's 'iv' is 7\d"):
        read_quotes(plain().assign(iv=3 * TRUE.vol))
    assert_true_market(read_quotes(plain().assign(iv=3 * TRUE.vol), columns={"iv": "ignore"}))


def test_premiums_in_units_of_the_underlying():
    o = options(dividend_yield=0).query("(type == 'call') == (strike >= forward)")
    frame = o[["days", "strike", "type", "forward"]].assign(price=o.price / SPOT, spot=SPOT)
    assert_true_market(read_quotes(frame.assign(iv=o.vol)), dividend_yield=0)
    assert "not in coin" in warned(read_quotes(frame))
    for unit in (1 / SPOT, 100):
        with pytest.raises(QuoteError, match="from coin, cents"):
            read_quotes(plain().assign(bid=unit * TRUE.bid, ask=unit * TRUE.ask))


def test_a_count_of_days_that_includes_today_gives_way_to_the_dates():
    surface = read_quotes(plain().assign(dte=TRUE.days + 1))
    assert_true_market(surface)
    assert says(surface, "'dte' disagrees with the dates")


def test_the_file_s_own_forwards_and_spot():
    surface = read_quotes(plain().assign(forward=TRUE.forward * np.where(TRUE.days == 281, 1.03, 1)))
    assert_true_market(surface)
    assert "At 1 of the expiries the file's forward disagrees with put-call parity, by up to 3.00%" in warned(surface)
    assert "The file's spot, 2100" in warned(read_quotes(plain().assign(spot=2100)))
    assert "the file's is 2100" in warned(
        read_quotes(TRUE[["days", "strike", "type", "vol"]].assign(spot=2100), **MARKET)
    )


def test_an_underlying_price_that_follows_the_expiry_is_the_forward():
    frame = TRUE[["days", "strike", "type", "vol"]].assign(underlying_price=TRUE.forward)
    assert_true_market(read_quotes(frame, rate=RATE), used=78)


@pytest.mark.parametrize("placeholder", [-1, -999, -99.99])
def test_placeholders_are_not_data(placeholder):
    gap = TRUE.index % 3 > 0
    frame = TRUE[["days", "strike", "type"]].assign(spot=SPOT, rate=RATE, dividend_yield=YIELD).astype(object)
    frame.loc[gap, ["spot", "rate", "dividend_yield"]] = placeholder
    frame = frame.assign(forward=placeholder, bid_iv=TRUE.vol.mask(TRUE.index == 5, placeholder), ask_iv=TRUE.vol)
    assert_true_market(read_quotes(frame), used=77)


def test_a_handful_of_quotes_from_a_large_file():
    with pytest.raises(QuoteError, match=r"Only 2 of the 78 options are usable \(76 no bid\)"):
        read_quotes(plain().assign(bid=TRUE.bid.where(TRUE.index.isin([1, 3]), 0)), **MARKET)
    few = read_quotes(plain().assign(bid=TRUE.bid.where(TRUE.index.isin([1, 3, 5, 7]), 0)), **MARKET)
    assert "Only 4 of the 78" in warned(few)


def test_stale_last_prices_that_agree_with_each_other_do_not_outvote_fresh_ones():
    old = options().assign(price=lambda o: o.price + np.where(o.type == "call", 20, 0))
    fresh = TRUE.strike.isin([1950, 2000, 2050])
    frame = TRUE[["days", "strike", "type"]].assign(price=TRUE.price.where(fresh, old.price))
    for evidence in ({"last_trade": np.where(fresh, "2024-03-14", "2024-02-01")}, {"volume": 10 * fresh}):
        surface = read_quotes(frame.assign(**evidence), rate=RATE, style="european")
        np.testing.assert_allclose(surface.expiries["forward"], TRUE.forward.unique(), rtol=1e-9)


def test_style_is_asked_for_only_if_the_prices_hide_it_and_it_matters():
    late = options(days=[281]).query("1900 <= strike <= 2100")
    frame = late[["expiry", "strike", "type"]].assign(date=TODAY, bid=late.price - 2, ask=late.price + 2)
    with pytest.raises(QuoteError, match=r"moves a forward by.*--style"):
        read_quotes(frame.assign(underlying_last=SPOT, expire_date=frame.pop("expiry")))
    assert says(read_quotes(plain()), "European, as put-call parity holds without")


def test_a_wild_price_is_pointed_out():
    frame = TRUE[["days", "strike", "type", "price"]].copy()
    frame.loc[24, "price"] = 900
    assert "Line 26 gives a vol of" in warned(read_quotes(frame, spot=SPOT, rate=RATE, dividend_yield=0.015))


def test_vix_options_come_with_a_warning():
    assert "One spot process does not describe VIX options" in warned(read_quotes(plain().assign(root="VIXW")))


def run(*arguments):
    return CliRunner().invoke(_application(), ["quotes", *map(str, arguments)], catch_exceptions=False).stdout


def test_the_command_shows_and_writes_what_was_read(tmp_path):
    source, out, dropped = (tmp_path / name for name in ("chain.csv", "clean.csv", "dropped.csv"))
    plain().assign(spot=2100, ticker="AB\x1b[2J").to_csv(source)
    text = run(source, "--out", out, "--dropped", dropped)
    assert all(part in text for part in ("39 of 78", "in the money", "'expiry'", "2004.94", "Forwards come from"))
    assert text.splitlines()[-1].startswith("- Warning: The file's spot")
    assert "\x1b" not in text
    again = read_quotes(out)
    assert_true_market(again)
    assert (again.date, again.warnings) == (TODAY.date(), ())
    assert pd.read_csv(dropped)["reason"].tolist() == ["in the money"] * 39

    summary = json.loads(run(source, "--json", "--max-maturity", 0.5))
    assert [row["days"] for row in summary["expiries"]] == pytest.approx([36, 99])
    assert summary["expiries"][0]["atm_vol"] == pytest.approx(0.2495, abs=1e-4)
    assert (summary["quotes_used"], len(summary["warnings"])) == (26, 1)
    with pytest.raises(ValueError, match="would overwrite"):
        run(source, "--out", source)


def test_the_command_does_not_import_jax(tmp_path):
    matrix().rename(index=lambda strike: strike / SPOT).to_csv(tmp_path / "vols.csv")
    flags = ["--spot", "2000", "--moneyness", "spot", "--out", str(tmp_path / "clean.csv")]
    command = [sys.executable, "-X", "importtime", "-m", "fstjax", "quotes", str(tmp_path / "vols.csv"), *flags]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "pandas" in imported
    assert "jax" not in imported
    assert pd.read_csv(tmp_path / "clean.csv")["strike"].min() == pytest.approx(1700)


@pytest.mark.parametrize("column", ["ask", "strike", "type", "expiry", "spot", "remark", "mid"])
def test_a_formula_with_no_saved_value_is_refused_where_it_matters(tmp_path, column):
    table = plain().assign(spot=SPOT, remark=1.0, mid=options()["price"]).astype({column: object})
    table.loc[slice(None) if column in ("spot", "mid") else 20, column] = "=500*2"
    table.to_excel(tmp_path / "quotes.xlsx", index=False, engine="openpyxl")
    if column in ("remark", "mid"):
        assert_true_market(read_quotes(tmp_path / "quotes.xlsx"))
    else:
        with pytest.raises(QuoteError, match=r"formulas with no saved value, in '[A-Z]22?'"):
            read_quotes(tmp_path / "quotes.xlsx")


def test_a_total_with_no_saved_value_is_no_quote(tmp_path):
    table = pd.concat([plain().assign(spot=SPOT, volume=5), pd.DataFrame({"volume": ["=SUM(G2:G99)"]})])
    table.to_excel(tmp_path / "quotes.xlsx", index=False, engine="openpyxl")
    assert_true_market(read_quotes(tmp_path / "quotes.xlsx"))
