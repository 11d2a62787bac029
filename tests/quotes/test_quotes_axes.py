"""Surfaces by moneyness and by delta."""

import numpy as np
import pandas as pd
import pytest
from known_market import MARKET, RATE, SPOT, TODAY, YIELD, assert_true_market, matrix, options, read, says, smile
from scipy.optimize import brentq
from scipy.stats import norm

from fstjax.calibration.quotes import QuoteError, read_quotes

CALLS = options().query("type == 'call'")
DAYS = np.array([36, 99, 281])
FORWARDS = SPOT * np.exp((RATE - YIELD) * DAYS / 365)


def relabelled(label, corner, values="vol"):
    return matrix(values).rename(index=lambda strike: label(strike / SPOT)).rename_axis(index=corner)


@pytest.mark.parametrize(
    "frame",
    [
        relabelled(lambda m: m, "strike"),
        relabelled(lambda m: 100 * m, "K\\T"),
        relabelled(lambda m: m, "moneyness"),
        relabelled(lambda m: m, "moneyness", "price"),
        relabelled("{:.1%}".format, None),
        relabelled("{:.1%} moneyness".format, None),
        relabelled(lambda m: "ATM" if m == 1 else f"{m - 1:+.1%}", None),
        relabelled(lambda m: 1 / m, "S/K"),
        relabelled(np.log, "log moneyness"),
    ],
    ids=lambda frame: f"{frame.index.name} {frame.index[0]}",
)
def test_matrices_by_moneyness_either_way_round(frame):
    frame = frame.rename(columns="{}d".format)
    for text in (frame.to_csv(), frame.T.rename_axis(index=frame.index.name).to_csv()):
        surface = read(text, **MARKET)
        assert_true_market(surface)
        assert says(surface, "Moneyness was taken to be")
        assert surface.warnings == ()


@pytest.mark.parametrize(
    ("name", "values", "keywords"),
    [
        ("Moneyness", CALLS.strike / SPOT, {}),
        ("Moneyness", CALLS.strike / CALLS.forward, {"moneyness": "forward"}),
        ("Strike (%)", 100 * CALLS.strike / SPOT, {}),
        ("K/F", CALLS.strike / CALLS.forward, {}),
        ("FwdMoneyness (%)", 100 * CALLS.strike / CALLS.forward, {}),
        ("strike", np.log(CALLS.strike / CALLS.forward), {"moneyness": "log-forward"}),
        ("ln(K/F)", np.log(CALLS.strike / CALLS.forward), {}),
    ],
)
def test_long_tables_by_moneyness(name, values, keywords):
    assert_true_market(read_quotes(CALLS[["days", "vol"]].assign(**{name: values}), **MARKET, **keywords))


def test_labels_around_100_are_never_read_in_silence():
    text = "strike,1M,6M\n" + "\n".join(f"{k},{0.3 - k / 1000},{0.31 - k / 1000}" for k in range(80, 121, 10))

    def lowest(**keywords):
        surface = read(text, **keywords)
        return surface.quotes["strike"].min(), "".join(surface.warnings)

    assert lowest(spot=100) == lowest(spot=150, moneyness="none") == (80, "")
    assert lowest(spot=150, moneyness="spot") == (120, "")
    assert lowest(spot=150)[0] == 120
    assert "taken to be moneyness" in lowest(spot=150)[1]
    assert lowest(spot=112)[0] == 80
    assert "taken to be strikes" in lowest(spot=112)[1]


def test_strikes_stay_strikes_under_a_title_or_corner_that_only_sounds_otherwise():
    assert_true_market(read("Delta Air Lines\n" + matrix().rename_axis(index=None).to_csv(), **MARKET))
    assert_true_market(read((100 * matrix()).rename_axis(index="Strike / Vol (%)").to_csv(), **MARKET))


def test_zeros_and_placeholders_in_a_matrix_are_gaps():
    frame = matrix()
    frame.iloc[0], frame.iloc[3, 1] = 0, -999
    surface = read_quotes(frame, **MARKET)
    assert_true_market(surface, used=35)
    assert surface.quotes_read == 35


def test_a_matrix_with_its_dates_and_forwards_beside_it():
    shares = np.array([0.9, 0.95, 1.0, 1.05, 1.1])
    lines = [f"SPX Index,As of {TODAY:%d-%b-%Y}", "Exp,Exp Date,ImpFwd," + ",".join(map("{:.1%}".format, shares))]
    lines.append(",,," + ",".join(map(str, SPOT * shares)))
    for tenor, days, forward in zip(("1M", "3M", "9M"), DAYS, FORWARDS, strict=True):
        vols = ",".join(map(str, 100 * smile(SPOT * shares)))
        lines.append(f"{tenor},{TODAY + pd.Timedelta(days=days):%d %b %Y},{forward},{vols}")
    assert_true_market(read(lines, rate=RATE), used=15)
    assert_true_market(read([*lines[:2], *lines[3:], f"Spot,,,{SPOT}"], rate=RATE), used=15)


def strike_at(delta, days, convention):
    """From the definition of the delta, which is negative for a put, and None for the delta-neutral straddle."""
    time = days / 365
    forward = SPOT * np.exp((RATE - YIELD) * time)

    def of(strike, sign):
        deviation = smile(strike) * np.sqrt(time)
        d = np.log(forward / strike) / deviation + deviation / 2
        size = strike / forward * norm.cdf(sign * (d - deviation)) if "adjusted" in convention else norm.cdf(sign * d)
        return sign * size * (np.exp(-YIELD * time) if "spot" in convention else 1)

    if delta is None:
        return brentq(lambda k: of(k, 1) + of(k, -1), 0.7 * SPOT, 1.5 * SPOT)
    return brentq(lambda k: of(k, np.sign(delta)) - delta, (0.9 if delta > 0 else 0.3) * SPOT, 2 * SPOT)


def delta_matrix(labels, convention=""):
    rows = {f"{days}d": [smile(strike_at(delta, days, convention)) for delta in labels.values()] for days in DAYS}
    return pd.DataFrame(rows, index=list(labels))


WINGS = (-0.1, -0.25, None, 0.25, 0.1)


@pytest.mark.parametrize("convention", ["forward", "spot", "forward-adjusted", "spot adjusted"])
def test_delta_conventions(convention):
    frame = delta_matrix(dict(zip(["10P", "25P", "ATM", "25C", "10C"], WINGS, strict=True)), convention)
    assert_true_market(read_quotes(frame, delta=convention, **MARKET), used=15)


@pytest.mark.parametrize(
    ("labels", "corner", "keywords"),
    [
        (dict(zip(["10D Put", "25D Put", "ATM", "25D Call", "10D Call"], WINGS, strict=True)), "Tenor", {}),
        (dict(zip(["Put 10Δ", "Put 25Δ", "50D", "Call 25Δ", "Call 10Δ"], WINGS, strict=True)), "", {}),
        (dict(zip([-10, -25, "ATM", 25, 10], WINGS, strict=True)), "Delta", {}),
        ({10: -0.1, 25: -0.25, 50: -0.5, 75: -0.75, 90: -0.9}, "", {"delta": "put"}),
        ({0.1: 0.1, 0.2: 0.2, 0.3: 0.3, 0.4: 0.4, 0.5: 0.5}, "Call delta", {}),
        ({"10D": 0.1, "20D": 0.2, "30D": 0.3, "40D": 0.4, "50D": 0.5}, "delta", {"delta": "call"}),
    ],
)
def test_delta_labels_either_way_round(labels, corner, keywords):
    frame = delta_matrix(labels).set_axis([f"{TODAY + pd.Timedelta(days=days):%F}" for days in DAYS], axis=1)
    for table in (frame, frame.T):
        surface = read(table.rename_axis(index=corner).to_csv(), date=TODAY, **MARKET, **keywords)
        assert_true_market(surface, used=15)
        assert says(surface, "forward deltas, not adjusted")


def test_a_long_table_by_delta():
    rows = [(d, 100 * x, "CP"[x < 0], smile(strike_at(x, d, "spot"))) for d in DAYS for x in (-0.2, -0.5, 0.5, 0.2)]
    frame = pd.DataFrame(rows, columns=["days", "delta", "cp_flag", "impl_volatility"])
    assert_true_market(read_quotes(frame, delta="spot", **MARKET), used=12)
    assert_true_market(read_quotes(frame.eval("delta = abs(delta)"), delta="spot", **MARKET), used=12)


def test_a_delta_that_no_strike_has_is_dropped():
    surface = read("call delta,1Y\n25,0.2\n50,0.2\n60,0.2\n99,0.2", delta="adjusted", **MARKET)
    assert surface.drop_counts == {"no strike": 1}


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("delta,1M,3M\n25,0.2,0.2\n50,0.19,0.19", MARKET, "calls or of puts.*--delta"),
        (",1M,3M\n25,0.2,0.2\n50,0.19,0.19\n75,0.2,0.2", MARKET, "nowhere near.*--delta"),
        ("Tenor,ATM,25D RR,25D BF\n1M,8,-0.5,0.2\n3M,8,-0.6,0.2", MARKET, "'25D RR' is a risk reversal"),
        ("moneyness,1M,3M\n-0.1,0.2,0.2\n0,0.19,0.19\n0.1,0.2,0.2", MARKET, "log or a distance.*--moneyness"),
        ("moneyness,1M,3M\n0.9,0.2,0.2\n1,0.19,0.19\n1.1,0.2,0.2", {}, "--spot"),
        ("delta,days,price,type\n0.25,30,5,C", {"delta": "spot"}, "only with a vol"),
        ("Basis,delta,days,price,iv,type\n90,0.25,30,5,0.2,C", MARKET, "no strike column"),
        ("delta,1M,3M\n25,0.2,0.2\nATM,0.19,0.19\n25,0.18,0.18", {"delta": "put"}, "One delta has two vols"),
        ("expiry,2024-04-19,2024-05-17\nforward,1.1,1.2\n,2024-04-19,2024-06-21\n25P,9,9", {}, "other expiries"),
        ("K/S,Jun-24,Sep-24\n0.9,0.2,0.2\n1,0.19,0.19", MARKET, "tenors or whole dates"),
        (matrix().to_csv(), {"delta": "put", **MARKET}, "2300 is not a delta"),
        (matrix().to_csv(), {"delta": "call put"}, "--delta"),
        (matrix().to_csv(), {"delta": "put", "moneyness": "spot"}, "Leave one"),
        (options()[["occ", "vol"]].to_csv(), {"moneyness": "spot", "date": TODAY}, "these options have"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals(text, keywords, message):
    with pytest.raises(QuoteError, match=message):
        read(text, **keywords)


@pytest.mark.parametrize(
    ("title", "keywords", "spot_until", "warning"),
    [
        ("EURUSD", {}, 1, ""),
        ("Vols", {}, 1, ""),
        ("USD/BRL", {"delta": "unadjusted"}, 0, ""),
        ("Spot delta up to 1Y and forward delta beyond", {}, 1, ""),
        ("EURUSD", {"delta": "forward"}, 0, ""),
        ("BRLUSD", {"delta": "spot-forward"}, 1, ""),
        ("EURUSD", {"delta": "spot"}, 5, "set delta= (--delta) to spot-forward"),
        ("USDJPY", {}, 1, "usually adjusted for the premium"),
    ],
    ids=str,
)
def test_fx_deltas_change_at_a_year(title, keywords, spot_until, warning):
    lines = [title, "Tenor,25P,ATM,25C", *(f"{tenor},11,10,10.5" for tenor in ("ON", "1M", "1Y", "2Y", "5Y"))]
    surface = read(lines, spot=1.1, rate=0.05, dividend_yield=0.03, date="2024-03-15", **keywords)
    calls = surface.quotes.groupby("expiry").last()
    np.testing.assert_allclose(calls["maturity"], [3 / 365, 1 / 12, 1, 2, 5])  # from a Friday
    deviation = 0.105 * np.sqrt(calls["maturity"])
    delta = norm.cdf(np.log(calls["forward"] / calls["strike"]) / deviation + deviation / 2)
    np.testing.assert_allclose(delta * np.exp(-0.03 * calls["maturity"] * (calls["maturity"] <= spot_until)), 0.25)
    assert [warning in sentence for sentence in surface.warnings] == [True] * bool(warning)
