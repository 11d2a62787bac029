"""Forwards, discounts, cleaning and the methods of `Surface`, on chains whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from known_market import tree_premium
from scipy.stats import norm

import fstjax as fst
from fstjax.calibration.quotes import QuoteError, read_quotes
from fstjax.calibration.quotes.black import black_price, black_vol


def zero_rate(time):
    return 0.03 + 0.01 * np.sqrt(time)


def true_forward(time):
    return 100 * np.exp((zero_rate(time) - 0.01) * time)


def grid(days, strikes):
    rows = [(d, float(k), side) for d in days for k in strikes for side in (True, False)]
    return pd.DataFrame(rows, columns=["days", "strike", "is_call"])


def chain(days=(7, 30, 91, 182, 365, 730), strikes=range(60, 141, 2), noise=0.0):
    """A skewed mixture of two lognormals, which is free of arbitrage."""
    o = grid(days, strikes)
    time = o.days / 365
    tilt = 0.1 * np.sqrt(time)
    price = sum(
        weight
        * black_price(vol, true_forward(time) * shift, o.strike, time, np.exp(-zero_rate(time) * time), o.is_call)
        for weight, vol, shift in ((0.8, 0.15, 1 + tilt / 4), (0.2, 0.4, 1 - tilt))
    )
    half = 0.01 + 0.005 * price
    mid = price + noise * half * np.random.default_rng(1).uniform(-1, 1, len(o))
    return o.assign(bid=np.maximum(mid - half, 0), ask=mid + half)


def row(frame, days, strike, is_call):
    return frame.index[(frame.days == days) & (frame.strike == strike) & (frame.is_call == is_call)][0]


def errors(surface):
    """The worst relative error of a forward, and the worst error of a zero rate."""
    time, forward, discount = surface.expiries[["maturity", "forward", "discount"]].to_numpy().T
    return np.abs(forward / true_forward(time) - 1).max(), np.abs(-np.log(discount) / time - zero_rate(time)).max()


def test_black_formula_and_its_inverse():
    assert black_price(0.2, 100.0, 100.0, 1.0, 0.9, True) == pytest.approx(90 * (2 * norm.cdf(0.1) - 1), rel=1e-14)
    vol, k = np.meshgrid([0.05, 0.3, 3.0], [60.0, 99.0, 170.0])
    np.testing.assert_allclose(
        black_vol(black_price(vol, 100, k, 0.5, 0.9, k > 100), 100, k, 0.5, 0.9, k > 100), vol, 1e-9
    )
    assert np.isnan(black_vol(np.array([-1, 0, 10, 100, np.nan]), 100.0, 90.0, 1.0, 1.0, True)).all()


def test_exact_quotes_give_the_exact_term_structure_and_lose_nothing():
    surface = read_quotes(chain())
    assert errors(surface)[0] < 1e-10
    assert errors(surface)[1] < 1e-8
    assert set(surface.drop_counts) == {"in the money", "no bid"}
    quotes = surface.quotes
    assert (quotes["is_call"] == (quotes["strike"] >= quotes["forward"])).all()
    np.testing.assert_array_equal(surface.expiries["maturity"][quotes["expiry"]], quotes["maturity"])
    assert surface.expiries["quotes"].sum() + len(surface.dropped) == surface.quotes_read == len(chain())


def test_noisy_and_stale_pairs_do_not_move_forwards_or_rates():
    frame = chain(days=(1, 2, 7, 30, 91, 182, 365, 730), noise=0.8)
    stale = (frame.is_call & (frame.strike < 90)) & (np.arange(len(frame)) % 6 == 0)
    frame.loc[stale, ["bid", "ask"]] += 4
    surface = read_quotes(frame)
    forward_error, rate_error = errors(surface)
    assert forward_error < 3e-4
    assert rate_error < 0.005
    assert set(surface.drop_counts) == {"in the money", "no bid"}


def test_a_rate_that_the_quotes_cannot_show_is_not_invented():
    surface = read_quotes(chain(days=[2], strikes=range(98, 103), noise=0.8))
    assert surface.expiries["discount"].tolist() == [1.0]
    assert any("--rate" in sentence for sentence in surface.assumptions)


def test_each_bad_quote_goes_for_its_own_reason():
    frame = pd.concat([chain(), chain(days=[30], strikes=[100]).assign(days=0)], ignore_index=True)
    frame.loc[row(frame, 91, 90, False), ["bid", "ask"]] = [2.0, 1.0]
    frame.loc[row(frame, 91, 110, True), "ask"] = np.nan
    frame.loc[row(frame, 182, 84, False), ["bid", "ask"]] *= 2
    frame.loc[row(frame, 365, 110, True), ["bid", "ask"]] *= 0.96
    frame.loc[row(frame, 730, 70, False), ["bid", "ask"]] = [0.05, 4.8]
    frame = pd.concat([frame, frame.loc[[row(frame, 365, 96, False)]]], ignore_index=True)
    dropped = read_quotes(frame).dropped.query("reason not in ('in the money', 'no bid')")
    assert sorted(zip((365 * dropped["maturity"]).round(), dropped["strike"], dropped["reason"], strict=True)) == [
        (0, 100, "expired"),
        (0, 100, "expired"),
        (91, 90, "crossed"),
        (91, 110, "no ask"),
        (182, 84, "off the smile"),
        (365, 96, "duplicate"),
        (365, 110, "arbitrage"),
        (730, 70, "wide spread"),
    ]


def test_a_stale_expiry_goes_and_its_neighbours_stay():
    frame = pd.concat([chain(days=(60, 91, 182, 365, 730)), chain(days=[20]).assign(days=120)])
    dropped = read_quotes(frame, rate=0.035).dropped.query("reason == 'calendar arbitrage'")
    assert set((365 * dropped["maturity"]).round()) == {120}
    assert len(dropped) >= 10


def test_a_stale_spot_is_replaced_unless_the_user_gave_it():
    assert read_quotes(chain().assign(spot=100.0)).spot == 100
    assert read_quotes(chain().assign(spot=99.0)).spot == pytest.approx(100, abs=0.01)
    insisted = read_quotes(chain(), spot=99.0)
    assert insisted.spot == 99
    assert any("was kept" in sentence for sentence in insisted.assumptions)
    assert errors(insisted)[0] < 1e-10


@pytest.mark.parametrize("is_call", [True, False])
def test_one_sided_chains_see_through_a_stale_spot(is_call):
    frame = chain(days=(7, 30, 91, 182)).query("is_call == @is_call").assign(spot=99.0)
    surface = read_quotes(frame, rate=zero_rate(np.array([7, 30, 91, 182]) / 365))
    assert surface.spot == pytest.approx(100, rel=3e-4)  # The standard error of the first forward.
    assert errors(surface.select(max_maturity=0.1))[0] < 5e-4
    # At six months the deepest option still has time value, which only the smile's extrapolation can split off.
    assert errors(surface)[0] < 3e-3


def test_a_lone_stale_pair_does_not_set_a_forward():
    frame = chain()
    frame = frame[(frame.days != 91) | (frame.is_call == (frame.strike > 100)) | (frame.strike == 80)].copy()
    frame.loc[row(frame, 91, 80, True), ["bid", "ask"]] += 3
    between = np.exp(np.interp(91, [30, 182], np.log(true_forward(np.array([30, 182]) / 365))))
    assert read_quotes(frame).expiries["forward"][2] == pytest.approx(between, rel=1e-9)


def test_a_chain_with_one_shared_strike_is_not_extrapolated_from_it():
    frame = chain(days=(7, 30, 91, 182))
    frame = frame[(frame.is_call == (frame.strike > 100)) | ((frame.strike == 100) & (frame.days == 7))]
    surface = read_quotes(frame, rate=zero_rate(np.array([7, 30, 91, 182]) / 365))
    assert len(surface.expiries) == 4
    assert errors(surface)[0] < 5e-4


def test_market_reproduces_forwards_and_discounts_and_reads_back():
    surface = read_quotes(chain(noise=0.5))
    market, (time, forward, discount) = surface.market, surface.expiries.to_numpy().T[:3]
    growth = market.rate.integral(time)
    np.testing.assert_allclose(np.exp(-growth), discount, rtol=1e-14)
    np.testing.assert_allclose(market.spot * np.exp(growth - market.dividend_yield.integral(time)), forward, rtol=1e-14)
    curve = fst.Curve([0.1, 1.0], [0.02, 0.03])
    np.testing.assert_allclose(read_quotes(chain(), rate=curve).expiries["discount"], np.exp(-curve.integral(time)))


def test_select():
    whole = read_quotes(chain())
    part = whole.select(min_maturity=0.05, max_maturity=1.0, min_moneyness=0.9, max_moneyness=1.1)
    np.testing.assert_allclose(365 * part.expiries["maturity"], [30, 91, 182, 365])
    assert (part.quotes["strike"] / part.quotes["forward"]).between(0.9, 1.1).all()
    assert part.quotes["expiry"].unique().tolist() == [0, 1, 2, 3]
    assert part.quotes_read == whole.quotes_read
    assert {"outside the maturity range", "outside the moneyness range"} < set(part.drop_counts)
    assert f"{len(part.quotes)} of 492 quotes used, at 4 expiries" in repr(part)
    with pytest.raises(QuoteError, match="Widen"):
        whole.select(min_maturity=5)
    with pytest.raises(QuoteError, match="Only American"):
        whole.without_premium(lambda *_: 0.0)


def premium_at(spot, rate, dividend_yield):
    """The early-exercise premium at a vol of 25%."""
    return lambda time, strike, is_call: tree_premium(
        spot, 0.25, time, strike, is_call, rate(time), dividend_yield(time)
    )


TRUE_PREMIUM = premium_at(100, zero_rate, lambda time: 0.01)


@pytest.fixture(scope="module")
def american():
    o = grid((30, 91, 365), range(76, 125, 3))
    time, strike, is_call = (o.days / 365).to_numpy(), o.strike.to_numpy(), o.is_call.to_numpy()
    price = black_price(0.25, true_forward(time), strike, time, np.exp(-zero_rate(time) * time), is_call)
    price = price + TRUE_PREMIUM(time, strike, is_call)
    return read_quotes(o.assign(bid=price - 0.01, ask=price + 0.01, spot=100), style="american")


def test_american_quotes_start_close(american):
    forward_error, rate_error = errors(american)
    assert forward_error < 3e-4
    assert rate_error < 0.005
    assert (american.quotes["premium"] == 0).all()
    assert set(american.drop_counts) <= {"in the money", "no bid"}


def test_the_true_premium_gives_the_european_market_however_often(american):
    european = american.without_premium(lambda *_: 0.005).without_premium(TRUE_PREMIUM)
    assert max(errors(european)) < 1e-8
    np.testing.assert_allclose(european.quotes["vol"], 0.25, atol=1e-7)
    assert european.quotes["premium"].max() > 0.2
    pd.testing.assert_frame_equal(european.quotes, american.without_premium(TRUE_PREMIUM).quotes)
    assert len(american.select(max_maturity=0.5).without_premium(TRUE_PREMIUM).expiries) == 2
    with pytest.raises(QuoteError, match="finite"):
        american.without_premium(lambda maturity, *_: np.nan * maturity)


def test_premiums_from_the_surface_s_own_market_converge(american):
    surface = american
    for _ in range(6):
        time, forward, discount = surface.expiries.to_numpy().T[:3]
        rates = -np.log(discount) / time
        curves = rates, rates - np.log(forward / surface.spot) / time
        surface = surface.without_premium(
            premium_at(surface.spot, *(lambda t, z=z, time=time: np.interp(t, time, z) for z in curves))
        )
    forward_error, rate_error = errors(surface)
    assert forward_error < 1e-6
    assert rate_error < 1e-5
