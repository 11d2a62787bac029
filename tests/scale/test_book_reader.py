"""What a book's text is taken to mean. Nothing here is compiled."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import fstjax as fst
from fstjax.trades.book import batches, reader, terms

HEADER = "payoff,style,strike,maturity,dates,cash,knock,lower,upper,rebate,monitoring,shouts,shout_kind"
PLAIN = {"payoff": "put", "style": "european", "strike": "100", "maturity": "1"}
PUT = fst.European(fst.Put(100), 1)


def row(**cells):
    return ",".join((PLAIN | cells).get(name, "") for name in HEADER.split(","))


def option(contract):
    numbers = dict(contract.schedule, strike=contract.strike, cash=contract.cash)
    return fst.to_dict(terms.build(contract.structure, numbers))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **keywords):
        (tmp_path / "book.csv").write_bytes(text.encode(encoding))
        return reader.read(tmp_path / "book.csv", **keywords)

    return read


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({"payoff": "C", "style": "Amer", "maturity": "6M"}, fst.American(fst.Call(100), 0.5)),
        ({"payoff": "Digital Put", "cash": "7"}, fst.European(fst.DigitalPut(100, 7), 1)),
        ({"payoff": "digital-call", "cash": "0"}, fst.European(fst.DigitalCall(100, 0), 1)),
        ({"maturity": "2025-03-15"}, fst.European(fst.Put(100), 73 / 365)),
        ({"maturity": "20250315"}, fst.European(fst.Put(100), 73 / 365)),
        ({"maturity": "45731"}, fst.European(fst.Put(100), 73 / 365)),
        ({"maturity": "15 Mar 2025 21:00 ET"}, fst.European(fst.Put(100), 73 / 365)),
        ({"style": "bermudan", "dates": "3M:1Y:3M"}, fst.Bermudan(fst.Put(100), [0.25, 0.5, 0.75, 1])),
        ({"style": "", "maturity": "", "dates": "2025-03-15;0.5"}, fst.Bermudan(fst.Put(100), [0.2, 0.5])),
        ({"knock": "Up-and-In", "upper": "120", "rebate": "2"}, fst.KnockIn(PUT, upper=120, rebate=2)),
        (
            {"knock": "out", "lower": "80", "upper": "120", "monitoring": '"[0.5, 1]"'},
            fst.KnockOut(PUT, 80, 120, monitoring=[0.5, 1]),
        ),
        ({"style": "", "shouts": "2", "shout_kind": "lock_in"}, fst.Shout(fst.Put(100), 1, 2, "lock_in")),
        ({"rebate": "0", "shouts": "0", "lower": "NA"}, PUT),
    ],
)
def test_a_row_is_the_option_it_describes(read, cells, expected):
    trades = read(f"{HEADER}\n{row(**cells)}\n", date="2025-01-01")
    assert trades.problems == [""]
    assert option(trades.contracts[0]) == fst.to_dict(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (row(strike="95%"), "column initial"),
        (row(strike="9 5"), "plain number"),
        (row(strike="-1"), "above zero"),
        (row(strike=""), "strike is empty"),
        (row(style=""), "style is empty"),
        (row(style="parisian"), "must be one of european"),
        (row(maturity="-0.1"), "in the past"),
        (row(maturity="2025-03-21"), "--date"),
        (row(maturity="03/04/2025"), "--date-order"),
        (row(maturity="365.5"), "limit of 100 years"),
        (row(cash="5"), "no effect"),
        (row(dates="0.5 1"), "no effect"),
        (row(style="bermudan"), "needs its exercise dates"),
        (row(style="bermudan", dates="0.25 0.5"), "last date is 0.5"),
        (row(style="bermudan", dates="1 0.5"), "rising order"),
        (row(style="bermudan", maturity="", dates='"0,5"'), "decimal comma"),
        (row(style="bermudan", dates="0.0833:1:0.0833"), "whole steps"),
        (row(style="bermudan", dates="0:1:1e-9"), "limit of 2,000 dates"),
        (row(lower="80"), "column knock"),
        (row(knock="out"), "no effect"),
        (row(lower="#N/A"), "plain number"),
        (row(knock="down-and-out", upper="120"), "lower barrier alone"),
        (row(knock="out", lower="120", upper="80"), "below the upper"),
        (row(knock="out", lower="80", monitoring="0.5 2"), "after the maturity"),
        (row(shouts="1.5"), "whole number"),
        (row(shouts="1", style="american"), "no other early exercise"),
        (row(strike="1,100"), "14 cells and the header 13"),
        ('"' + row(), "pair of quotation marks"),
        ("put,european,100,0.", "4 cells and the header 13"),
    ],
)
def test_a_bad_row_is_named_and_the_rest_are_read(read, text, message):
    trades = read(f"My book\n{HEADER}\n{row(maturity='0.5')}\n\n{text}\n{row()}\n")
    assert trades.lines == [3, 5, 6]
    assert message in trades.problems[1]
    assert trades.contracts[1] is None
    assert option(trades.contracts[2]) == fst.to_dict(PUT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("payoff,strike,maturity\n", "no options"),
        ("payoff,basis,maturity\nput,100,1", "no strike column.*--columns"),
        ("payoff,strike,maturity,expiry\nput,100,1,2", "both give"),
        ("payoff,strike,maturity,Barrier Level\nput,100,1,80", "'Barrier Level' may bear on the price"),
        *(
            (f"payoff,strike,maturity,{name}\nput,100,1,80", f"'{name}' may bear on the price")
            for name in ("ko_level", "KI Level", "koLevel", "KO", "down_level", "Trigger Price", "barr", "DKO px")
        ),
        ("payoff,strike,maturity,kind\nput,100,1,Down-and-Out", "'kind' may bear on the price"),
        ("payoff,strike,maturity,cash_amount\ndigital-put,100,1,1000", "is it cash"),
        ("payoff,strike,maturity,dir\nput,100,1,sell", "'dir' may bear on the price"),
        ("payoff,strike,maturity,rebat\nput,100,1,2", "is it rebate"),
        ("payoff,strike,maturity,ticker\nput,100,1,A\nput,100,1,B", "several underlyings"),
        ("payoff,strike,maturity\nput,100,30\nput,100,91", "days or years"),
        ("payoff;strike;maturity\nput;1.100;1", "--decimal"),
    ],
)
def test_what_would_misprice_every_row_stops_the_book(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_other_columns_of_numbers_or_terms_are_named(read):
    text = "trade_id,desk,payoff,strike,maturity,H,kind,ko_level,paid,\n7,Kiel,put,100,1,80,American,,3,90\n"
    assert read(text, columns={"paid": "ignore"}).unread == ["H", "kind", "column 10"]


def workbook(path, rows, saved=None):
    """`saved` replaces the XML of each formula's missing value."""
    pd.DataFrame(rows).to_excel(path, header=False, index=False, engine="openpyxl")
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(*saved, content) if saved else content)
    return reader.read(path)


@pytest.mark.parametrize(
    ("saved", "cash"),
    [
        (None, None),
        ((rb"</f><v ?/?>(</v>)?", b"</f><v>0</v>"), None),  # a placeholder, in a workbook that asks to be calculated
        ((rb"</f><v ?/?>(</v>)?", b"</f><v>1000</v>"), 1000),
        ((rb"><f>", b' t="str"><f>'), 1),  # the result is empty text
    ],
)
def test_a_formula_needs_its_saved_value(tmp_path, saved, cash):
    rows = [
        ["payoff", "strike", "maturity", "cash", "note"],
        ["digital-call", 100, 1, "=500*2", None],
        ["digital-call", 100, 1, 5, "=B3*2"],
    ]
    trades = workbook(tmp_path / "book.xlsx", rows, saved)
    assert [contract and contract.cash for contract in trades.contracts] == [cash, 5]
    assert ("cash in D2 is a formula with no saved value" in trades.problems[0]) == (cash is None)


def test_a_row_of_formulas_is_a_trade_unless_it_is_one_of_totals(tmp_path):
    rows = [["payoff", "strike", "maturity", "qty"], ["put", 100, 1, 2], ["=A2", "=B2", "=C2", "=D2"]]
    trades = workbook(tmp_path / "book.xlsx", [*rows, [None, None, None, "=SUM(D2:D3)"]])
    assert trades.lines == [2, 3]
    assert "payoff in A3" in trades.problems[1]


def test_an_open_quotation_mark_swallows_no_trade(read):
    trades = read('id,payoff,strike,maturity\n"A,put,1,1\n"B",put,2,1\n"C\nnote",put,3,1\nD,put,4,1')
    assert trades.lines == [2, 3, 4, 6]
    assert [contract and contract.strike for contract in trades.contracts] == [None, 2, 3, 4]


def test_a_german_spreadsheet(read):
    text = "Händler;Art;Basis;Fällig;Side\r\nMüller;Put;1.100,5;03.04.2025;x\r\n"
    columns = {"Art": "payoff", "Basis": "strike", "Fällig": "maturity", "Side": "ignore"}
    trades = read(text, "utf-16", columns=columns, date="2025-04-01")
    assert option(trades.contracts[0]) == fst.to_dict(fst.European(fst.Put(1100.5), 2 / 365))
    assert trades.carried == [("Händler", ["Müller"]), ("Fällig", ["03.04.2025"]), ("Side", ["x"])]


def test_one_date_settles_the_order_of_the_others(read):
    trades = read("payoff,strike,expiry\nput,1,02/01/2025\nput,1,13/01/2025", date="2025-01-01")
    assert trades.terms["maturity"] == [1 / 365, 12 / 365]


def test_lists_in_parquet_keep_every_digit(tmp_path):
    frame = pd.DataFrame({"payoff": ["put"], "strike": 100, "maturity": 2 / 3, "dates": [np.array([1 / 3, 2 / 3])]})
    frame.to_parquet(tmp_path / "book.parquet")
    assert reader.read(tmp_path / "book.parquet").contracts[0].schedule == (("dates", (1 / 3, 2 / 3)),)


def test_too_many_structures_are_refused_before_any_is_compiled():
    dates = [f"1d:{count}d:1d" for count in range(1, batches.MAX_STRUCTURES + 2)]
    book = pd.DataFrame({"payoff": "put", "strike": 100, "maturity": None, "dates": dates})
    with pytest.raises(ValueError, match="201 structures"):
        fst.price_book(book, fst.BlackScholes(0.2), fst.Market(100))
