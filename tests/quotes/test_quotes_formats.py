"""One known market, written as each vendor and each spreadsheet would write it."""

import gzip
import json
import re
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from known_market import MARKET, RATE, SPOT, TODAY, assert_true_market, matrix, options, plain, read, smile, straddles

from fstjax.calibration.quotes import QuoteError, read_quotes
from fstjax.io import files


def cboe(stamp="Mar 14 2024 @ 16:00 ET", spot=SPOT):
    return [
        f"^SPX (S&P 500 Index),{spot},-3.2",
        f"{stamp},Bid,1990,Ask,2010",
        "Expiration Date,Calls,Last Sale,Bid,Ask,Vol,IV,Strike,Puts,Last Sale,Bid,Ask,Vol,IV",
        *(
            f"{c.expiry:%m/%d/%Y},{c.occ},1,{c.bid},{c.ask},7,0.9,{c.strike},{p.occ},1,{p.bid},{p.ask},7,0.9"
            for c, p in straddles()
        ),
    ]


@pytest.mark.parametrize(
    "stamp",
    [
        "Mar 14 2024 @ 16:00 ET",
        '"Date: March 14, 2024 at 4:00 PM EDT"',
        "Date: 14 March 2024 at 21:00 GMT+1",
        "Date: 14. März 2024 um 21:00 MEZ",
        "Date: 14 de marzo de 2024 a las 13:00 GMT-7",
        "Date: 2024-03-14 18:30 EDT",
        "Exported 2025-01-31\nMar 14 2024 @ 16:00 ET",
    ],
)
def test_cboe_title_dates(stamp):
    surface = read(cboe(stamp))
    assert_true_market(surface)
    assert (surface.underlying, surface.date, surface.style) == ("SPX", TODAY.date(), "european")
    assert surface.drop_counts == {"in the money": 39}


def test_cboe_resaved_with_a_missing_bid_and_a_stale_spot():
    lines = [line + "," * (16 - line.count(",")) for line in cboe(spot=1975)]
    lines[3] = lines[3].replace(str(options().bid[1]), " ")
    surface = read(lines)
    assert_true_market(surface, used=38)
    assert surface.dropped.query("reason == 'no bid'")["line"].tolist() == [4]
    assert any("1975, disagrees" in sentence for sentence in surface.assumptions)


def test_cboe_with_terms_in_the_description():
    def cells(o, letters):
        code = f"SPXW{o.expiry:%y%d}{letters[o.expiry.month - 1]}{o.strike:.0f}-E"
        return f"{o.expiry:%y %b} {o.strike:.2f} ({code}),0.0,{o.bid},{o.ask},0,"

    title = ["SPX (S&P 500 INDEX),2000.00,+7.24,", "Mar 14 2024 @ 16:00 ET,"]
    header = "Calls,Last Sale,Bid,Ask,Vol,Puts,Last Sale,Bid,Ask,Vol,"
    assert_true_market(
        read([*title, header, *(cells(c, "ABCDEFGHIJKL") + cells(p, "MNOPQRSTUVWX") for c, p in straddles())])
    )


def test_weekend_files_count_from_friday_and_morning_series_end_early():
    surface = read([line.replace("SPXW240419", "SPX240419") for line in cboe("Mar 17 2024 @ 11:00 ET")])
    np.testing.assert_allclose(365 * surface.expiries["maturity"], [35 - 6.5 / 24, 98, 280])


@pytest.mark.parametrize("symbols", [False, True])
def test_optionmetrics(symbols):
    o = options()
    frame = pd.DataFrame(
        {
            "secid": 108105,
            "date": 20240314,
            "exdate": o.expiry.dt.strftime("%Y%m%d").astype(int),
            "cp_flag": o.type.str[0].str.upper(),
            "strike_price": (1000 * o.strike).astype(int),
            "best_bid": o.bid,
            "best_offer": o.ask,
            "exercise_style": "E",
        }
    )
    if symbols:
        frame["symbol"] = "SPXW " + o.occ.str[4:11] + frame.strike_price.astype(str)
    assert_true_market(read_quotes(frame))


def test_optionsdx_as_sold():
    lines = ["[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK], [P_IV]"]
    for day in ("2024-03-13", "2024-03-14"):
        lines += [
            f"{day}, 2000, {c.expiry:%F}, {c.bid}, {c.ask}, {c.strike}, {p.bid}, {p.ask}, " for c, p in straddles()
        ]
    with pytest.raises(QuoteError, match=r"several dates.*--date"):
        read(lines)
    surface = read(lines, date="2024-03-14", style="european")
    assert_true_market(surface)
    assert surface.drop_counts["another date"] == 78


def test_yahoo_in_snake_case_and_out_of_the_money_only():
    o = options().query("(type == 'call') == (strike >= forward)")
    frame = o[["occ", "strike", "bid", "ask"]].rename(columns={"occ": "contract_symbol"})
    frame["last_trade_date"] = "2024-03-14 20:00:00+00:00"
    assert_true_market(read_quotes(frame, rate=RATE), tolerance=2e-4)
    assert_true_market(read_quotes(frame, **MARKET))


@pytest.mark.parametrize("dropped", [[], ["underlying_price"], ["bid_price", "ask_price", "mark_price"]])
def test_deribit(dropped):
    o = options(dividend_yield=0)
    frame = pd.DataFrame(
        {
            "timestamp": int(pd.Timestamp("2024-03-14 08:00Z").timestamp() * 1000),
            "instrument_name": [f"ETH-{r.expiry:%d%b%y}-{r.strike:.0f}-{r.type[0]}".upper() for r in o.itertuples()],
            "bid_price": o.bid / SPOT,
            "ask_price": (o.ask / SPOT).mask(o.index == 0, 0),
            "mark_price": o.price / SPOT,
            "mark_iv": 100 * o.vol,
            "underlying_price": o.forward,
            "index_price": SPOT,
            "interest_rate": 0,
        }
    ).drop(columns=dropped)
    surface = read(json.dumps({"result": frame.to_dict("records")}), "book.json")
    assert_true_market(surface, used=78 if len(dropped) > 1 else 39, dividend_yield=0)
    assert surface.drop_counts.get("no ask", 1) == 1


def test_nse():
    lines = ["CALLS,,PUTS", ",OI,CHNG IN OI,LTP,BID,ASK,STRIKE,BID,ASK,LTP,CHNG IN OI,OI,"]
    rows = [(c, p) for c, p in straddles() if c.days == 99]
    lines += [f',"1,07,458",-,-,{c.bid},{c.ask},"{c.strike:,.2f}",{p.bid},{p.ask},-,-,3,' for c, p in rows]
    with pytest.raises(QuoteError, match="--date"):
        read(lines, "option-chain-ED-NIFTY-21-Jun-2024.csv")
    with pytest.raises(QuoteError, match="--expiry"):
        read(lines, date=TODAY)
    for surface in (
        read(lines, "option-chain-ED-NIFTY-21-Jun-2024.csv", date=TODAY),
        read(lines, date=TODAY, expiry="2024-06-21"),
    ):
        np.testing.assert_allclose(surface.quotes["vol"], smile(surface.quotes["strike"]), atol=1e-6)


def zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("quotes.csv", frame.to_csv())


WRITERS = {
    "tabs": lambda f, p: f.to_csv(p, sep="\t", encoding="utf-16"),
    "gzip": lambda f, p: f.to_csv(p, compression="gzip"),
    "zip": zipped,
    "german": lambda f, p: f.to_csv(p, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-8-sig"),
    "code page": lambda f, p: f.assign(börse="Zürich").rename(columns=str.upper).to_csv(p, encoding="cp1252"),
    "day first": lambda f, p: f.to_csv(p, date_format="%d/%m/%y"),
    "thousands": lambda f, p: f.assign(strike=f.strike.map("${:,.0f}".format)).to_csv(p, date_format="%d-%b-%Y"),
    "title and blanks": lambda f, p: p.write_text("My quotes\n\n" + f.to_csv().replace("\n", "\n,,\n") + "Source: me"),
    "records": lambda f, p: f.astype({"date": str, "expiry": str}).to_json(p, orient="records"),
    "json lines": lambda f, p: f.to_json(p, orient="records", lines=True, date_format="iso"),
    "parquet": lambda f, p: f.to_parquet(p),
    "xlsx": lambda f, p: f.to_excel(p, startrow=2),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_container_gives_the_same_surface(tmp_path, form):
    path = tmp_path / ("quotes.xlsx" if form == "xlsx" else "quotes")
    WRITERS[form](plain(), path)
    assert_true_market(read_quotes(path))


def test_unknown_names_are_mapped():
    frame = plain().rename(columns={"bid": "Geld", "ask": "Brief", "strike": "Basis"})
    with pytest.raises(QuoteError, match=r"no strike column.*'Basis'.*--columns"):
        read_quotes(frame)
    assert_true_market(read_quotes(frame, columns={"Geld": "bid", "brief": "ask", "strike": "Basis"}))


def test_tables_of_single_prices_or_vols_are_used_whole():
    o = options()
    assert_true_market(read_quotes(o[["days", "strike", "type", "price"]]), used=78, tolerance=1e-6)
    calls = o.query("type == 'call'").assign(spot=SPOT, r="4%", q="1.5%", T=o.days / 365, iv=100 * o.vol)
    assert_true_market(read_quotes(calls[["T", "strike", "iv", "spot", "r", "q"]]))
    assert_true_market(
        read_quotes(calls[["days", "strike", "price"]].rename(columns={"price": "call_price"}), **MARKET)
    )


@pytest.mark.parametrize(
    "frame",
    [
        matrix(),
        100 * matrix(),
        matrix().T,
        matrix().T.rename_axis(index=None),
        matrix().rename(columns="{}d".format),
        matrix().rename(columns=lambda days: f"{TODAY + pd.Timedelta(days=days):%F}"),
        matrix("price"),
        matrix("price", "put"),
    ],
)
def test_matrices(frame):
    assert_true_market(read_quotes(frame, date=TODAY, **MARKET))
    assert_true_market(read("A title\n" + frame.to_csv(), date=TODAY, **MARKET))


def with_cell(column, value):
    frame = plain().astype({column: object})
    frame.loc[3, column] = value
    return frame


@pytest.mark.parametrize(
    ("source", "keywords", "message"),
    [
        (b"", {}, "empty"),
        (b"\x89PNG" + bytes(range(256)), {}, "not text"),
        (gzip.compress(plain().to_csv().encode())[:-50], {}, "damaged"),
        ("strike,bid,ask\n", {}, "no quotes under the header on line 1"),
        (plain().to_csv()[:-40], {}, "Line 79 has 5 cells"),
        (plain().to_csv().replace("1750.0", "1,750.0"), {}, "Line 4 has 8 cells"),
        (with_cell("bid", "1.2.3"), {}, "Line 5: the bid '1.2.3'"),
        (with_cell("type", "straddle"), {}, "Line 5: the type 'straddle'"),
        (with_cell("expiry", "2024-02-30"), {}, "Line 5: the expiry"),
        (plain().drop(columns="date"), {}, r"date= \(--date\)"),
        (plain().drop(columns="type"), {}, "--holds"),
        (plain().assign(date="03/04/2024"), {}, "--date-order"),
        (plain().assign(ticker=["A", "B"] * 39), {}, "'A', 'B'.*--underlying"),
        (plain().assign(ticker="A"), {"underlying": "B"}, "the file has 'A'"),
        (plain().assign(style=["A", "E"] * 39), {}, "--style"),
        (plain().assign(type=["put", "call"] * 39), {}, "not call prices"),
        (plain().assign(bid=0), {}, "78 no bid"),
        (pd.concat([plain(), plain().eval("ask = ask + 1")]), {}, "different quotes for one option"),
        (plain(), {"date": "2030-01-01"}, "78 expired"),
        (plain(), {"rate": 4}, "5% as 0.05"),
        (plain(), {"rate": [0.01, 0.02]}, "3 live expiries"),
        (plain(), {"spot": float("nan")}, "--spot"),
        (plain(), {"style": "asian"}, "--style"),
        (plain(), {"columns": {"bid": "nonsense"}}, "unknown meaning"),
        (matrix(), {}, r"spot= \(--spot\)"),
        (matrix(), {"spot": 20}, "nowhere near"),
        (matrix().set_axis([1, 6, 12], axis=1), MARKET, "--maturity-unit"),
        (12 * matrix(), MARKET, "--vol-unit"),
        (matrix().to_csv().replace(",36,", ",,"), MARKET, "no label"),
        ("strike;days;iv\n1.900;30;25\n2.000;30;24", MARKET, "--decimal"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_bad_or_ambiguous_input_names_its_cause(source, keywords, message):
    with pytest.raises(QuoteError, match=message):
        (read_quotes if isinstance(source, pd.DataFrame) else read)(source, **keywords)


def test_missing_file_and_missing_extra(tmp_path, monkeypatch):
    with pytest.raises(QuoteError, match="No such file"):
        read_quotes(tmp_path / "absent.csv")
    plain().to_excel(tmp_path / "quotes.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(QuoteError, match=r"fstjax\[files\]"):
        read_quotes(tmp_path / "quotes.xlsx")


@pytest.mark.parametrize(("limit", "size"), [("MAX_BYTES", 4000), ("MAX_ROWS", 50), ("MAX_CELLS", 300)])
def test_limits_hold_after_decompression(monkeypatch, limit, size):
    monkeypatch.setattr(files, limit, size)
    with pytest.raises(QuoteError, match=f"over the limit of {size:,}"):
        read(gzip.compress(plain().to_csv().encode()))


def test_reading_does_not_import_jax():
    code = "import sys, fstjax.calibration.quotes; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("form", ["dictionary", "prefixes", "fixed", "lists", "nested"])
def test_parquet_is_measured_before_it_is_unpacked(form, tmp_path, monkeypatch):
    import pyarrow as pa
    import pyarrow.parquet

    text, keywords = 1000 * "x", {}
    column = {
        "fixed": pa.array(2000 * [text.encode()], pa.binary(1000)),
        "lists": pa.array([200_000 * [0]]),
        "nested": pa.array([[{"note": text}] * 2000]),
    }.get(form, pa.array(2000 * [text]))
    if form == "prefixes":
        keywords = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    pyarrow.parquet.write_table(pa.table({"note": column}), tmp_path / "small", compression="zstd", **keywords)
    assert (tmp_path / "small").stat().st_size < 10_000
    monkeypatch.setattr("fstjax.io.files.MAX_BYTES", 1_000_000)
    monkeypatch.setattr("fstjax.io.files.MAX_CELLS", 100_000)
    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "read", None)
    with pytest.raises(QuoteError, match="over the limit"):
        read_quotes(tmp_path / "small")


@pytest.mark.parametrize("drawn", [False, True])
def test_strict_workbooks_and_chart_sheets(drawn, tmp_path):
    from openpyxl.chart import BarChart

    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl") as writer:
        plain().to_excel(writer, sheet_name="Quotes", index=False)
        chart = writer.book.create_chartsheet("Smile", 0)
        if drawn:
            chart.add_chart(BarChart())
    with zipfile.ZipFile(tmp_path / "book.xlsx") as book, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in book.namelist():
            usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006"
            strict.writestr(name, re.sub(usual, rb"purl.oclc.org/ooxml/\1", book.read(name)))
    for name in ("book.xlsx", "strict.xlsx"):
        assert_true_market(read_quotes(tmp_path / name))
        with pytest.raises(QuoteError, match=r"'Smile' is a chart. Choose 'Quotes'"):
            read_quotes(tmp_path / name, sheet="Smile")
