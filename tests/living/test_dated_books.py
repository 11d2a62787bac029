"""Schedules by business day, and books that stay as they were written."""

import io

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fstjax as fst
from fstjax.cli import _application
from fstjax.trades.book import reader, terms

MODEL, PHOENIX = fst.BlackScholes(0.2), "2025-04-18:2026-01-18:3M@XNYS"
OBSERVED = ["2025-04-21", "2025-07-18", "2025-10-20", "2026-01-20"]  # Good Friday, a Saturday, and a long weekend
NOTE = {"style": "autocallable", "dates": PHOENIX, "coupon": "2%", "autocall": 105, "coupon_barrier": 80, "strike": 100}
NOTE |= {"knock_in": 70, "monitoring": PHOENIX, "memory": "yes", "notional": 100}
SPOTS = dict(zip(OBSERVED, [75.0, 68.0, 90.0, 85.0], strict=True))
PUT = {"style": "european", "payoff": "put", "strike": 100, "maturity": "2026-01-20"}


def days(*arguments, **keywords):
    return [str(day) for day in fst.schedule(*arguments, **{"calendar": "XNYS"} | keywords)]


def test_schedules():
    assert days("2025-04-18", "2026-01-18", "3M") == days("2025-04-18", "2026-01-20", "3m") == OBSERVED
    assert days("2025-04-18", "2025-07-18", "3M", roll="preceding", lag=2) == ["2025-04-22", "2025-07-22"]
    assert days("2025-02-28", "2025-05-31", "1M") == ["2025-02-28", "2025-03-31", "2025-04-30", "2025-05-30"]
    assert days("2025-05-31", "2025-05-31", "1Y", roll="following") == ["2025-06-02"]
    assert days("2025-07-03", "2025-07-08", "1B") == ["2025-07-03", "2025-07-07", "2025-07-08"]
    assert len(days("2024-01-01", "2024-12-31", "1B")) == 252


@pytest.mark.parametrize(
    ("every", "keywords", "message"),
    [
        ("5M", {}, "do not reach"),
        ("quarterly", {}, "whole number of B"),
        ("3M", {"calendar": "Mars"}, "no calendar 'Mars'"),
        ("3M", {"roll": "next"}, "roll must be one of"),
    ],
)
def test_a_bad_schedule_says_why(every, keywords, message):
    with pytest.raises(ValueError, match=message):
        days("2025-01-15", "2026-01-15", every, **keywords)


def written(today, **state):
    """The note, as a desk would have had to edit it."""
    times = [time for time in fst.years(OBSERVED, today) if time > 0]
    return fst.Autocallable(times, 0.02, 105, 80, 70, 100, monitoring=times, memory=True, notional=100, **state)


@pytest.mark.parametrize(
    ("today", "state", "paid"),
    [
        ("2025-05-01", {"owed": 1}, 0),
        ("2025-07-18", {"owed": 2, "knocked_in": True}, 0),
        ("2025-11-03", {"knocked_in": True}, 6),
        ("2026-02-02", None, 93),
    ],
)
def test_one_book_is_priced_on_later_days(today, state, paid, tmp_path):
    pd.DataFrame([NOTE]).to_csv(tmp_path / "book.csv", index=False)
    pd.Series(SPOTS, name="Close").rename_axis("Date").to_csv(tmp_path / "fixings.csv")
    words = f"price --model black-scholes -p sigma=0.2 --spot 88 --rate 0.04 --no-greeks --date {today}".split()
    files = ["--book", str(tmp_path / "book.csv"), "--fixings", str(tmp_path / "fixings.csv")]
    run = CliRunner().invoke(_application(), [*words, *files], catch_exceptions=False)
    (row,) = pd.read_csv(io.StringIO(run.stdout)).itertuples()
    value = 0 if state is None else float(fst.price(written(today, **state), MODEL, fst.Market(88, 0.04)))
    assert (row.status, row.price, row.paid) == ("ok", pytest.approx(value, abs=1e-5), pytest.approx(paid))


def read(row, today="2025-11-03", fixings=SPOTS):
    return reader.read(pd.DataFrame([row]), date=today, fixings=fixings)


def flat(option):
    return pd.json_normalize(fst.to_dict(option)).iloc[0].explode().tolist()


LEFT = 78 / 365


@pytest.mark.parametrize(
    ("row", "left"),
    [
        (
            {"style": "asian", "payoff": "call", "strike": 80, "dates": PHOENIX},
            fst.Asian(fst.Call(80), [LEFT], [75, 68, 90]),
        ),
        (
            {"style": "floating-lookback", "payoff": "call", "dates": PHOENIX},
            fst.FloatingLookback("call", [LEFT], 68),
        ),
        (
            {"style": "variance-swap", "dates": "2025-10-20 2026-01-20", "past": "70", "elapsed": 0.5},
            fst.VarianceSwap([LEFT], past=[70, 90], elapsed=0.5),
        ),
        (
            {"style": "forward-start", "payoff": "put", "strike": 1, "start": "2025-07-18", "maturity": "2026-01-20"},
            fst.European(fst.Put(68), LEFT),
        ),
        (PUT | {"knock": "in", "lower": 70, "monitoring": PHOENIX}, fst.European(fst.Put(100), LEFT)),
        (
            PUT | {"knock": "out", "lower": 70, "issue_date": "2025-10-27"},
            fst.KnockOut(fst.European(fst.Put(100), LEFT), 70),
        ),
        (
            PUT | {"maturity": "2025-10-20", "payment_lag": "12B@XNYS"},
            fst.Delayed(fst.Payment(0, 0), 16 / 365, due=[10], due_times=[2 / 365]),
        ),
        ({"style": "payment", "cash": 100, "maturity": "2026-01-20"}, fst.Payment(100, LEFT)),
    ],
)
def test_a_row_becomes_what_is_left_of_it(row, left):
    trades = read(row)
    assert trades.problems == [""]
    assert flat(terms.one(trades.contracts[0])) == pytest.approx(flat(left), nan_ok=True)


@pytest.mark.parametrize(
    ("row", "fixings", "words"),
    [
        (NOTE, None, "is in the past. Pass the spots so far as fixings="),
        (NOTE, {"2025-04-21": 75}, "no spot for 2025-07-18"),
        (PUT | {"knock": "out", "lower": 70}, SPOTS, "beyond the barrier on 2025-07-18"),
        (PUT | {"knock": "out", "lower": 60, "issue_date": "2025-07-18"}, SPOTS, "between 2025-07-18 and 2025-10-20"),
        (NOTE | {"dates": PHOENIX + "/sideways"}, SPOTS, "roll must be one of"),
        (PUT | {"payment_lag": "2"}, SPOTS, "must be days such as 2D"),
    ],
)
def test_a_row_whose_past_is_not_known_says_so(row, fixings, words):
    assert words in read(row, fixings=fixings).problems[0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"date": ["2025-04-21"] * 2, "spot": [75, 76]}, "second spot for 2025-04-21"),
        ({"date": ["04/07/2025"], "spot": [75]}, "date_order"),
        ({"date": ["2025-04-21"], "spot": [-75]}, "above zero"),
        ({"date": ["2025-04-21"], "SPX": [75], "NDX": [70]}, "one column named spot"),
        ({"when": ["2025-04-21"], "spot": [75]}, "no column named date"),
    ],
)
def test_bad_fixings_stop_the_book(table, message):
    with pytest.raises(ValueError, match=message):
        read(NOTE, fixings=pd.DataFrame(table))


def test_a_frame_may_have_its_dates_as_its_index():
    frame = pd.DataFrame({"Open": 1.0, "Close": list(SPOTS.values())}, np.array(OBSERVED, "datetime64[s]"))
    assert read(NOTE, fixings=frame).contracts == read(NOTE).contracts
