"""Names, titles, banners, symbols and times, as brokers write them."""

import bz2
import shlex

import numpy as np
import pandas as pd
import pytest
from known_market import MARKET, RATE, SPOT, TODAY, assert_true_market, matrix, options, plain, read, says, straddles

from fstjax.calibration.quotes import QuoteError, read_quotes
from fstjax.calibration.quotes.formats.names import recognise
from fstjax.cli.support import pairs

PAIRS = list(straddles())


@pytest.mark.parametrize(
    ("meaning", "names"),
    [
        ("strike", ["StrkPric", "STRKPRIC", "Option Strike Price", "impl_strike", "行权价"]),
        ("vol", ["VolMid", "Mid Implied Vol (%)", "impliedVolMid", "IVM"]),
        ("date", ["Effective Date", "BizDt", "ref_date", "Date of Valuation"]),
        ("expiry", ["Date of Expiry", "OptExpDt", "expiration_dt"]),
        ("bid", ["top_bid_price", "Call Best Bid Px", "bidPrice1"]),
        ("spot", ["underlying_spot_price", "Stock Last", "UndlPx"]),
        ("", ["Bid Size", "IV Rank", "Avg IV", "Strike Distance", "StrikeType", "% From Last", "IV涨跌幅", "index"]),
        ("", ["Ex Div Date", "PrvsClsgPric", "Put/Call Ratio", "theoreticalVolatility", "forwardPE", "inputs"]),
    ],
)
def test_names_are_read_by_all_of_their_words(meaning, names):
    assert [recognise(name).meaning for name in names] == [meaning] * len(names)


def test_a_guess_must_fit_the_content():
    frame = plain().assign(**{"Reference": "desk 7", "Spot Value": "high", "Call Vol": 300, "Stock": 17})
    assert_true_market(read_quotes(frame))
    assert set(read_quotes(frame).columns.values()) == {"expiry", "strike", "type", "bid", "ask", "date"}


@pytest.mark.parametrize(
    "title",
    [
        ["Valuation date: 14 March 2024", "Spot: 2,000.00", "Rate: 4%", "Dividend yield: 1.5%"],
        ["Valuation date,2024-03-14,,Spot,2000", "r,0.04,,q,0.015", "Exported,2025-01-31"],
        ["Date,Spot,Rate,Div Yield,Ex Div Date", "2024-03-14,2000,4,1.5,2024-05-01"],
        ["Vols as of 2024-03-14; spot = 2000; r = 0.04; q = 0.015"],
    ],
)
def test_facts_above_the_table(title):
    vols = options().query("type == 'call'")[["expiry", "strike", "vol"]].to_csv(index=False)
    head = [f'"{line}"' if "2,000" in line else line for line in title]
    assert_true_market(read([*head, vols]))
    assert_true_market(read([*head, matrix().rename(columns=lambda d: TODAY + pd.Timedelta(days=d)).to_csv()]))


def one_expiry():
    return [f"{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}" for c, p in PAIRS if c.days == 99]


@pytest.mark.parametrize(
    ("above", "below", "name"),
    [
        (["Quotes as of 2024-03-14 expiring 21 Jun 2024"], [], "q.csv"),
        (["Expiry,2024-06-21", "Date,2024-03-14"], [], "q.csv"),
        (["2024-03-14", "Expiration date: June 21 2024"], [], "q.csv"),
        ([], ["Downloaded as of 03-14-2024 03:00pm CDT"], "spx-options-exp-2024-06-21-monthly-03-14-2024.csv"),
    ],
)
def test_the_one_expiry_and_the_date_are_told_apart(above, below, name):
    surface = read([*above, "Bid,Ask,Strike,Bid,Ask", *one_expiry(), *below], name)
    assert (365 * surface.expiries["maturity"]).tolist() == pytest.approx([99])


def by_expiry(banner, header, repeat):
    lines = [] if repeat else list(header)
    for c, p in PAIRS:
        if c.strike == 1700:
            lines += [banner(c), *(header if repeat else [])]
        lines.append(f"{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}")
    return lines


@pytest.mark.parametrize("repeat", [False, True])
@pytest.mark.parametrize(
    "header",
    [
        ["Bid,Ask,Strike,Bid,Ask"],
        ["Calls,,Strike,Puts,", "Bid,Ask,,Bid,Ask"],
        ["Best,Best,Exercise,Best,Best", "Bid,Offer,Price,Bid,Offer"],
        [",Calls,,Puts,", "Bid,Ask,Strike,Bid,Ask", "Price,Price,,Price,Price"],
    ],
)
def test_expiries_in_banners_under_headers_of_several_rows(header, repeat):
    for banner in ("{0.expiry:%b %d '%y} ({0.days} days),,,,", "Expires,{0.expiry:%F}", "{0.expiry:%d.%m.%Y}"):
        assert_true_market(read(["As of 2024-03-14", *by_expiry(banner.format, header, repeat)]))


def test_a_banner_without_a_day_does_not_inherit_the_one_before():
    lines = by_expiry(
        lambda c: f"{c.expiry:%b %Y}" if c.days == 99 else f"{c.expiry:%F}", ["Bid,Ask,Strike,Bid,Ask"], False
    )
    surface = read(lines, date=TODAY)
    assert (365 * surface.expiries["maturity"]).tolist() == pytest.approx([36, 281])
    assert "26 incomplete row" in surface.warnings[0]


def test_thinkorswim_s_banners_settle_dates_sessions_and_adjusted_series():
    lines = ["Stock quote and option quote for SPX on 3/4/24 16:00:00", "UNDERLYING", "LAST,LX,BID,ASK", "2000,,1,2"]
    lines += ["UNDERLYING EXTRA INFO", "Yield,PE,Ex Div.Date", "<empty>,<empty>,5/6/24"]
    for series, shift in (("100", 0), ("100 (Weeklys)", 0), ("100 (XYZ 100; US$ 50)", 9)):
        lines += [f"21 JUN 24  (109)  {series}", ",,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,,"]
        rows = (pair for pair in PAIRS if pair[0].days == 99)
        lines += [f",,{c.bid + shift},C,{c.ask + shift},C,21 JUN 24,{c.strike},{p.bid},C,{p.ask},C,," for c, p in rows]
    surface = read(lines)
    assert (365 * surface.expiries["maturity"]).tolist() == pytest.approx([109 - 7.5 / 24, 109 - 1 / 24])  # summer time
    assert (surface.underlying, surface.drop_counts["adjusted contract"]) == ("SPX", 26)


def test_calls_above_puts_each_with_its_own_order_of_columns():
    calls, puts = (part.drop(columns="type") for _, part in plain().groupby("type"))
    assert_true_market(
        read(["Calls", calls.to_csv(index=False), "Put options", puts.iloc[:, ::-1].to_csv(index=False)])
    )


def test_halves_with_a_type_each_and_expiries_in_merged_cells():
    rows = [
        f"{f'{c.expiry:%F}' if c.strike == 1700 else ''},Put,{p.bid},{p.ask},{c.strike},Call,{c.bid},{c.ask}"
        for c, p in PAIRS
    ]
    assert_true_market(read(["Expiry,Type,Bid,Ask,Strike,Type,Bid,Ask", *rows], date=TODAY))


def test_a_frame_with_two_levels_of_columns():
    frame = plain().pivot(index=["date", "expiry", "strike"], columns="type", values=["bid", "ask"])
    assert_true_market(read(frame.to_csv()))
    assert_true_market(read(frame.swaplevel(axis=1).sort_index(axis=1).to_csv()))


def test_futures_among_the_options_give_forwards():
    o = options().query("(type == 'call') == (strike >= forward)")
    futures = o.drop_duplicates("days").assign(strike=0, type="XX", price=lambda f: f.forward)
    frame = pd.concat([futures, o])[["days", "strike", "type", "price"]]
    surface = read_quotes(frame, rate=RATE)
    assert_true_market(surface)
    assert surface.drop_counts == {"not an option": 3}


@pytest.mark.parametrize(
    "form",
    [
        "SPXW {e:%y%m%d}{s}{k:.0f}",
        ".SPXW{e:%y%m%d}{s}{k:.0f}",
        "-SPXW{e:%y%m%d}{s}{k:.1f}",
        "SPXW--{e:%y%m%d}{s}0{k:.0f}000",
        "US.SPXW{e:%y%m%d}{s}{k:.0f}000",
        "SPXW_{e:%m%d%y}{s}{k:.0f}",
        "$SPX|{e:%Y%m%d}|{k:.2f}W{s}",
        "SPXW US {e:%m/%d/%y} {s}{k:.0f} Index",
        "HSI {e:%m/%d/%y} {s}{k:.0f} Index",
        "SPXW {e:%m/%d/%Y} {k:.2f} {s}",
        "SPXW {e:%d%b%y} {k:.0f} {s}",
        "SPXW {e:%b %d '%y} ${k:.0f} {side}",
        "OPTIDXNIFTY{e:%d-%m-%Y}{s}E{k:.2f}",
    ],
)
def test_symbols_under_any_name(form):
    o = options()
    symbols = [form.format(e=r.expiry, k=r.strike, s=r.type[0].upper(), side=r.type) for r in o.itertuples()]
    surface = read_quotes(o[["bid", "ask"]].assign(Kontrakt=symbols), date=TODAY)
    assert_true_market(surface)
    assert surface.underlying in ("SPX", "HSI", "NIFTY")


def coins(stamp, form="ETH-{e:%d%b%y}-{k:.0f}-{s}", unit=SPOT):
    o = options(dividend_yield=0)
    symbols = [form.format(e=r.expiry, k=r.strike, s=r.type[0]).upper() for r in o.itertuples()]
    return pd.DataFrame({"instId": symbols, "bidPx": o.bid / unit, "askPx": o.ask / unit, "ts": stamp})


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        ("ETH-USD-{e:%y%m%d}-{k:.0f}-{s}", SPOT),
        ("ETH-{e:%y%m%d}-{k:.0f}-{s}", 1),
        ("ETH-{e:%d%b%y}-{k:.0f}-{s}-USDT", 1),
    ],
)
def test_other_coin_exchanges_quote_in_coin_or_in_cash(form, unit):
    assert_true_market(read_quotes(coins("2024-03-14T08:00:00Z", form, unit)), dividend_yield=0)


def first_days(surface):
    return 365 * surface.expiries["maturity"][0]


@pytest.mark.parametrize("stamp", [1710374400, "2024-03-14T00:00:00Z", "2024-03-14 00:00", "2024-03-14 01:00+01:00"])
def test_midnight_is_a_time_where_trading_never_stops(stamp):
    assert first_days(read_quotes(coins(stamp))) == pytest.approx(36 + 8 / 24)
    assert first_days(read_quotes(coins("").drop(columns="ts"), date=stamp)) == pytest.approx(36 + 8 / 24)


def test_midnight_elsewhere():
    assert first_days(read_quotes(plain().assign(date="2024-03-14T00:00:00Z"))) == pytest.approx(36)
    assert first_days(read_quotes(plain(), date="2024-03-14 00:00")) == pytest.approx(36 + 16 / 24)
    timed = plain().assign(date="2024-03-14T00:00:00Z", expiry=lambda f: f.expiry.dt.strftime("%FT11:00:00Z"))
    assert first_days(read_quotes(timed)) == pytest.approx(36 + 11 / 24)


@pytest.mark.parametrize("time", ["20:00 Europe/London", "20:00 (London)", "23:00 MSK", "16:00 Eastern", "16:00 Uhr"])
def test_known_zones(time):
    assert_true_market(read_quotes(plain().assign(date=f"2024-03-14 {time}")))


@pytest.mark.parametrize("zone", ["IST", "XYZT", "Mars/Olympus"])
def test_unknown_zones_are_refused_unless_the_date_is_given(zone):
    stamp, table = f"2024-03-14 10:00 {zone}", plain().drop(columns="date")
    for text in (
        table.assign(date=stamp).to_csv(),
        table.assign(last_trade=stamp).to_csv(),
        f"{stamp}\n{table.to_csv()}",
    ):
        with pytest.raises(QuoteError, match=f"zone '{zone.upper()}' is not known"):
            read(text)
        assert_true_market(read(text, date="2024-03-14"))


@pytest.mark.parametrize(
    "column", [{"root": ["SPX", "SPXW"]}, {"ticker": ["SPX", "SPXW"]}, {"Settlement": ["AM", "PM"]}]
)
def test_morning_and_afternoon_series_of_one_day(column):
    frame = pd.concat([plain().assign(**{name: values[k] for name, values in column.items()}) for k in (0, 1)])
    assert (365 * read_quotes(frame).expiries["maturity"][:2]).tolist() == pytest.approx([36 - 6.5 / 24, 36])


def test_stray_and_stale_stamps_in_a_column_of_quote_times():
    frame = plain()
    frame.loc[0, "date"], frame.loc[[2, 4], "date"] = TODAY + pd.Timedelta(days=1), TODAY - pd.Timedelta(days=9)
    surface = read_quotes(frame)
    assert_true_market(surface)
    assert says(surface, "the 3 others were left out")


def test_a_stream_of_updates_gives_each_option_s_latest():
    early = coins("2024-03-14T07:58:00Z").eval("askPx = askPx * 2")
    late = coins("2024-03-14T09:00:00Z").eval("askPx = askPx * 3")
    now = coins("2024-03-14T08:00:00Z")
    assert_true_market(read_quotes(pd.concat([early, now])), dividend_yield=0)
    assert_true_market(read_quotes(pd.concat([early, now, late]), date="2024-03-14 08:00"), dividend_yield=0)


def test_today_s_trades_without_a_date_do_not_make_it_yesterday():
    frame = plain().drop(columns="date").assign(Time=np.where(np.arange(78) % 2, "15:59 ET", "03/13/24"))
    with pytest.raises(QuoteError, match="--date"):
        read_quotes(frame)


@pytest.mark.parametrize("level", range(1, 10))
def test_every_level_of_bzip2(level):
    assert_true_market(read(bz2.compress(plain().to_csv().encode(), level)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Kind,Pillar,Basis,Wert\nEQ,80,40,0.45\nEQ,90,45,0.42\nEQ,100,50,0.4", "no strike column among 'Kind'"),
        ("Id,Strike,Days,Wert\nEQ,40,30,0.45\nEQ,45,30,0.42", "no bid and ask, price or vol column among 'Id'"),
        ("strike,days,iv\n40,30,0.45\n45,30,high", "the vol 'high' is not a number. Correct"),
        ("strike,1M,3M,soon,1Y\n90,0.2,0.2,0.2,0.2\n100,0.2,0.2,0.2,0.2", "'soon' is not a maturity"),
    ],
)
def test_a_refusal_blames_only_what_is_at_fault(text, cause):
    with pytest.raises(QuoteError, match=cause) as refusal:
        read(text, **MARKET)
    assert "decimal" not in str(refusal.value)
    assert ("matrix" in str(refusal.value)) == ("soon" in text)


def side_by_side(block, over="", header="Strike,Bid,Ask", under="", lead=""):
    """One block for each expiry. `block` gives its cells from a call and a put; the other texts may name `e`."""
    expiries = sorted({c.expiry for c, _ in PAIRS})

    def across(text):
        cells = (text.format(e=e).split(",") + header.count(",") * [""] for e in expiries)
        return "," * bool(lead) + ",,".join(",".join(each[: header.count(",") + 1]) for each in cells)

    rows = (
        f"{k}," * bool(lead) + ",,".join(block(c, p) for c, p in PAIRS if c.strike == k)
        for k in sorted({c.strike for c, _ in PAIRS})
    )
    return ["Date,2024-03-14", across(over), lead + across(header), across(under), *rows]


def both(c, p):
    return f"{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}"


@pytest.mark.parametrize(
    "lines",
    [
        side_by_side(both, "{e:%d-%b-%y}", "Bid,Ask,Strike,Bid,Ask"),
        side_by_side(both, "Expiry: {e:%F}", "Call Bid,Call Ask,Strike,Put Bid,Put Ask"),
        side_by_side(both, "Calls,,,Puts", "Bid,Ask,Strike,Bid,Ask", "{e:%d %b %Y}"),
        side_by_side(lambda c, p: f"{c.expiry:%F},{both(c, p)}", "", "Expiry,C Bid,C Ask,Strike,P Bid,P Ask"),
        side_by_side(
            lambda c, p: f"{c.occ},{c.bid},{c.ask},{p.occ},{p.bid},{p.ask}", "", "Symbol,Bid,Ask,Symbol,Bid,Ask"
        ),
        side_by_side(
            lambda c, p: f"{c.bid},{c.ask},{p.bid},{p.ask}",
            "{e:%F}",
            "Call Bid,Call Ask,Put Bid,Put Ask",
            lead="Strike",
        ),
        side_by_side(
            lambda c, p: f"{c.bid},{c.ask},{p.bid},{p.ask}", "{e:%F}", "Bid,Ask,Bid,Ask", "Calls,,Puts", lead="Strike"
        ),
    ],
    ids=lambda lines: " ".join(line[:24] for line in lines[1:4]),
)
def test_expiries_side_by_side(lines):
    assert_true_market(read(lines))


def test_calls_beside_puts_at_other_strikes():
    rows = [
        f"{c.strike},{c.bid},{c.ask},{p.strike},{p.bid},{p.ask}"
        for (c, _), (_, p) in zip(PAIRS[:13], PAIRS[12::-1], strict=True)
    ]
    surface = read(["Calls,,,Puts,,", "Strike,Bid,Ask,Strike,Bid,Ask", *rows], expiry="36d")
    np.testing.assert_allclose(surface.expiries["forward"], PAIRS[0][0].forward)


@pytest.mark.parametrize(
    "ticker",
    [
        "700 HK {e.month} {s}{k:.0f}",
        "7203 {e.month}/{e:%y} {s}{k:.0f} Equity",
        "ESM4{s} {k:.0f}",
        "2330 {e:%m/%d/%y} {s}{k:.0f}",
    ],
)
def test_tickers_under_banners_that_give_the_market(ticker):
    lines = ["Strike,Ticker,Bid,Ask,Strike,Ticker,Bid,Ask"]
    for c, p in PAIRS:
        if c.strike == 1700:
            lines.append(f"{c.expiry:%d-%b-%y} ({c.days}d); CSize 100; IDiv .71 USD; R 4.00; FF {c.forward:.8f}")
        cells = (
            f"{o.strike},{ticker.format(e=o.expiry, s=o.type[0].upper(), k=o.strike)},{o.bid},{o.ask}" for o in (c, p)
        )
        lines.append(",".join(cells))
    surface = read(lines)
    assert_true_market(surface)
    assert surface.date == TODAY.date()
    assert not says(surface, "come from put-call parity")


@pytest.mark.parametrize(("mark", "whole"), [("{}s", "Premium"), ("c{}", "Premium ($)"), ("{} *", "Value")])
def test_marked_settlements_beside_the_price_of_a_contract(mark, whole):
    o = options()
    frame = pd.DataFrame({"Strike": o.strike.map("{:,.2f}".format) + o.type.str[0].str.upper(), "Days": o.days})
    frame = frame.assign(**{whole: 50 * o.price, "Last": o.price.map(mark.format).where(o.index % 3 > 0, o.price)})
    assert_true_market(read_quotes(frame, style="european"), used=78)


def test_descriptions_in_place_of_names():
    frame = plain().assign(strike=1000 * options().strike)
    frame.columns = [
        *("Expiration Date of the Option", "Strike Price of the Option Times 1000", "Call or Put (C/P)"),
        *("Closing bid across all venues", "Best Ask Price (NBBO)", "The Date of this Price"),
    ]
    others = [
        "Bid of the previous day",
        "Ask (size)",
        "Implied Volatility (30 day)",
        "Price of the underlying's future",
    ]
    assert_true_market(read_quotes(frame.assign(**dict.fromkeys(others[:3], 7))))
    assert not {recognise(name).meaning for name in others} & {"bid", "ask", "vol", "price"}


@pytest.mark.parametrize("name", ["{}1Price", "{}Price1", "{}_px_00", "{}1", "L1 {}"])
def test_the_first_level_of_the_book(name):
    frame = plain().rename(columns={side: name.format(side) for side in ("bid", "ask")})
    assert_true_market(read_quotes(frame.assign(bid2Price=1.0, ask1Size=5, markPrice=2.0)))


def test_a_header_one_cell_off():
    header, *rows = plain().to_csv(index=False).splitlines()
    for lines in (
        [header, *(f",{row}" for row in rows)],
        [header + ",", *(f",{row}," for row in rows)],
        [header, *(f"{i},{row}" for i, row in enumerate(rows, 1))],
        ["," + header, *rows],
    ):
        surface = read(lines)
        assert_true_market(surface)
        assert says(surface, "The header on line 1")
    with pytest.raises(QuoteError, match="header on line 1 has 6 cells, but the rows under it have 7"):
        read([header, *(f"x,{row}" for row in rows)])


@pytest.mark.parametrize(
    "frame",
    [
        plain().assign(oi=range(78)).set_axis(["Verfall", "Basis", "Art", "Geld", "Brief", "Tag", "Nr"], axis=1),
        plain().rename(columns={"ask": "Vendeur, EUR", "bid": "Acheteur=B"}),
        plain().rename(columns={"expiry": "Echeance"}),
        plain().rename(columns={"type": "Sens"}),
        pd.DataFrame(
            [(c.expiry, TODAY, p.bid, p.ask, c.strike, c.bid, c.ask) for c, p in PAIRS], columns=list("uvwxyzj")
        ),
    ],
    ids=lambda frame: " ".join(frame),
)
def test_a_refusal_offers_the_columns_that_work(frame):
    with pytest.raises(QuoteError, match="most likely work: --columns") as refusal:
        read_quotes(frame)
    offered = shlex.split(str(refusal.value).rpartition("--columns ")[2])
    assert_true_market(read_quotes(frame, columns=pairs(offered, "--columns", "NAME=MEANING")))
