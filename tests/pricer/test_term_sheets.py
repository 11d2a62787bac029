"""The term sheets, against closed forms, identities and simulation."""

import dataclasses

import jax
import numpy as np
import oracles
import pytest
import simulation
from scipy.special import gamma

import fstjax as fst

BS, KOU, MARKET = fst.BlackScholes(0.25), fst.Kou(0.15, 3, 0.2, 25, 10), fst.Market(100, 0.05, 0.02)
QUARTERS = np.arange(1, 9) / 4
PHOENIX = fst.Autocallable(QUARTERS, 0.02, np.linspace(105, 91, 8), 80, 70, 100, monitoring=QUARTERS, memory=True)
PATHS = 2_000_000


def black_scholes(sign, spot, strike, time):
    return oracles.black_scholes(sign, spot, strike, time, 0.25, 0.05, 0.02)


def test_an_asian_with_one_fixing_left_is_a_european():
    strikes, past = np.array([20, 66.5, 90, 100, 130, 400]), [95, 104]
    greeks = fst.greeks(fst.Asian(fst.Call(strikes), [0.3], past), BS, MARKET)
    lack = 3 * strikes - sum(past)

    def exact(spot):
        certain = spot * np.exp(-0.02 * 0.3) - lack * np.exp(-0.05 * 0.3)
        return np.where(lack > 0, black_scholes(1, spot, lack.clip(1e-9), 0.3), certain) / 3

    assert np.asarray(greeks.price) == pytest.approx(exact(100), abs=1e-6)
    assert np.asarray(greeks.gamma) == pytest.approx((exact(100.1) + exact(99.9) - 2 * exact(100)) / 0.01, abs=1e-6)


def test_a_fixing_today_is_the_spot():
    later, spots = QUARTERS[:3], np.array([90.0, 100.0])
    for today, begun in (
        (fst.Asian(fst.Put(100), [0, *later]), fst.Asian(fst.Put(100), later, past=[90])),
        (fst.FloatingLookback("call", [0, *later], 95), fst.FloatingLookback("call", later, 90)),
        (fst.Cliquet([0, *later], 0, 0.05, 0.03, past=[80]), fst.Cliquet(later, 0, 0.05, 0.03, past=[80, 90])),
    ):
        market = dataclasses.replace(MARKET, spot=spots)
        assert fst.price(today, KOU, market)[0] == pytest.approx(float(fst.price(begun, KOU, market)[0]), rel=1e-5)


@pytest.mark.parametrize(
    ("contract", "value"),
    [
        (fst.Asian(fst.Call(90), [0], past=[96]), 8),
        (fst.Lookback(fst.Put(105), [0], extreme=97), 8),
        (fst.Cliquet([0], None, 0.2, 0.05, past=[100, 80]), 0.05),
        (fst.VarianceSwap([0], past=[50], elapsed=2), np.log(2) ** 2 / 2),
        (fst.Autocallable([0], 0.02, None, 100, 100, 125, monitoring=[0], memory=True, owed=2), 0.86),
    ],
)
def test_on_its_last_date_a_contract_is_worth_what_it_pays(contract, value):
    assert fst.price(contract, BS, MARKET) == pytest.approx(value, abs=1e-9)


def test_a_swing_with_every_right_is_a_strip_of_europeans():
    assert fst.price(fst.Swing(fst.Call(105), QUARTERS, 20), BS, MARKET) == pytest.approx(
        black_scholes(1, 100, 105, QUARTERS).sum(), abs=1e-4
    )
    assert fst.price(fst.Swing(fst.Call(105), QUARTERS, 0), BS, MARKET) == 0


def test_a_cliquet_with_no_global_limit_is_a_strip_of_call_spreads():
    spread = np.exp(0.05 / 4) * (black_scholes(1, 1, 0.97, 0.25) - black_scholes(1, 1, 1.08, 0.25))
    exact = np.exp(-0.05 * 2) * 7 * (spread - 0.03)
    assert fst.price(fst.Cliquet(QUARTERS, -0.03, 0.08), BS, MARKET) == pytest.approx(exact, abs=1e-8)
    far = fst.Cliquet(QUARTERS, -0.03, 0.08, -1e6, 1e6)
    assert fst.price(far, BS, MARKET) == pytest.approx(exact, abs=1e-6)


def test_a_cliquet_with_no_local_limit_agrees_with_a_simulation():
    rng, cliquet = np.random.default_rng(1), fst.Cliquet(QUARTERS, None, None, 0, np.array(1e9))
    spots = simulation.spots_on(rng, KOU, MARKET, QUARTERS, PATHS)
    assert simulation.agrees(
        fst.price(cliquet, KOU, MARKET), simulation.paid(cliquet, QUARTERS, spots, np.exp(-0.05 * QUARTERS))
    )


def test_a_variance_swap_counts_a_tail_too_heavy_for_any_lattice():
    c, g, m, y = 0.0244, 0.0765, 7.5515, 1.2945
    convexity = c * gamma(-y) * ((m - 1) ** y - m**y + (g + 1) ** y - g**y)
    mean = 0.03 - convexity + c * gamma(1 - y) * (m ** (y - 1) - g ** (y - 1))
    variance = c * gamma(2 - y) * (m ** (y - 2) + g ** (y - 2))
    price = fst.price(fst.VarianceSwap(QUARTERS), fst.CGMY(c, g, m, y), MARKET)
    assert price == pytest.approx(np.exp(-0.1) * (variance + mean**2 / 4), rel=1e-10)


def test_a_note_with_cash_dividends_agrees_with_a_simulation():
    rng, times = np.random.default_rng(2), np.sort([*QUARTERS, 0.4, 1.4])
    market = fst.Market(100, 0.05, dividends=[fst.CashDividend(time, 2.5) for time in (0.4, 1.0, 1.4)])
    spots = simulation.spots_on(rng, KOU, market, times, PATHS)
    for note in (PHOENIX, dataclasses.replace(PHOENIX, knocked_in=True, owed=3)):
        assert simulation.agrees(
            fst.price(note, KOU, market), simulation.paid(note, times, spots, np.exp(-0.05 * times))
        )


def test_a_continuous_knock_in_agrees_with_a_simulation():
    """From jump to jump, with the exact chance that each bridge stays above the barrier."""
    rng, model, note = (
        np.random.default_rng(3),
        fst.Merton(0.2, 1, -0.15, 0.1),
        dataclasses.replace(PHOENIX, monitoring=None),
    )
    drift = 0.03 - 0.02 - np.expm1(-0.15 + 0.005)
    height, untouched, levels = np.full(PATHS, np.log(100 / 70)), np.ones(PATHS), []
    for _ in QUARTERS:
        left = np.full(PATHS, 0.25)
        while len(running := np.flatnonzero(left)):
            wait = rng.exponential(size=len(running))
            dt, start = np.minimum(wait, left[running]), height[running]
            end = start + drift * dt + 0.2 * np.sqrt(dt) * rng.normal(size=len(dt))
            height[running], left[running] = end + (wait == dt) * rng.normal(-0.15, 0.1, len(dt)), left[running] - dt
            untouched[running] *= -np.expm1(-2 * start.clip(0) * end.clip(0) / (0.04 * dt)) * (height[running] > 0)
        levels.append(70 * np.exp(height))
    values, ends = simulation.note_value(note, np.array(levels), untouched, np.exp(-0.05 * QUARTERS))
    assert simulation.agrees(fst.price(note, model, MARKET), values)
    chances = fst.end_probabilities(note, model, MARKET)
    assert all(simulation.agrees(chance, ends == k) for k, chance in enumerate(chances))
    assert chances.sum() == pytest.approx(1, abs=1e-6)


def test_a_worst_of_note_agrees_with_a_simulation():
    rng, initial, spots, yields = np.random.default_rng(4), np.array([50, 2000]), np.array([52, 1900]), [0.01, 0.03]
    sigmas, intensities = np.array([[0.3], [0.18]]), np.array([[0.3], [0.8]])
    model = fst.MultiAsset([fst.Merton(0.3, 0.3, -0.1, 0.1), fst.Merton(0.18, 0.8, -0.1, 0.1)], correlation=0.6)
    drift = 0.05 - np.array(yields)[:, None] - sigmas**2 / 2 - intensities * np.expm1(-0.095)
    logs, levels = np.log(spots / initial)[:, None], []
    for _ in QUARTERS:
        jumps = rng.poisson(intensities / 4, (2, PATHS))
        logs = logs + drift / 4 + sigmas / 2 * oracles.correlated_normals(rng, 0.6, PATHS)
        logs += rng.normal(-0.1 * jumps, 0.1 * np.sqrt(jumps))
        levels.append(np.exp(logs.min(0)))
    note = fst.Autocallable(QUARTERS, 0.03, 1, 0.8, 0.65, 1, monitoring=QUARTERS, memory=True, initial=initial)
    values, _ = simulation.note_value(note, np.array(levels), np.min(levels, 0) > 0.65, np.exp(-0.05 * QUARTERS))
    assert simulation.agrees(fst.price(note, model, fst.Market(spots, 0.05, yields)), values)


def test_levels_may_be_shares_of_an_initial_fixing():
    shares = {name: getattr(PHOENIX, name) / 100 for name in ("autocall", "coupon_barrier", "knock_in", "strike")}
    note, market = dataclasses.replace(PHOENIX, initial=40, **shares), dataclasses.replace(MARKET, spot=40)
    assert fst.price(note, KOU, market) == pytest.approx(float(fst.price(PHOENIX, KOU, MARKET)), abs=1e-7)


def test_the_fair_coupon_gives_the_notional():
    coupon = fst.fair_coupon(PHOENIX, KOU, MARKET, value=0.99)
    assert fst.price(dataclasses.replace(PHOENIX, coupon=coupon), KOU, MARKET) == pytest.approx(0.99, abs=1e-7)


def test_a_reverse_convertible_is_a_bond_less_a_put():
    note = fst.Autocallable(QUARTERS, 0.02, None, None, 90, 90, monitoring=[2], notional=1000)
    exact = 20 * np.exp(-0.05 * QUARTERS).sum() + 1000 * (np.exp(-0.1) - black_scholes(-1, 100, 90, 2) / 90)
    assert fst.price(note, BS, MARKET) == pytest.approx(exact, abs=1e-4)


SHEETS = {
    "asian": fst.Asian(fst.Call(102), QUARTERS, past=[98]),
    "lookback": fst.Lookback(fst.Call(102), QUARTERS, extreme=105),
    "floating-lookback": fst.FloatingLookback("call", QUARTERS, extreme=96),
    "forward-start": fst.ForwardStart(fst.Put(0.95), 0.5, 1.25),
    "cliquet": fst.Cliquet(QUARTERS, -0.05, 0.06, 0.013, 0.2, past=[101, 98]),
    "variance-swap": fst.VarianceSwap(QUARTERS, 0.05, past=[101, 98], elapsed=0.25),
    "swing": fst.Swing(fst.Put(100), QUARTERS, 3),
    "autocallable": PHOENIX,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHEETS)
def test_greeks_are_the_slopes_of_the_price(name):
    contract = SHEETS[name]
    greeks = fst.greeks(contract, KOU, MARKET)
    times = [field for field in ("fixings", "dates", "monitoring", "start") if hasattr(contract, field)]
    times += ["maturity"] * (name == "forward-start")

    def price(spot, sigma, rate, today, **shifts):
        moved = {field: getattr(contract, field) + (shift - 1) / 10 for field, shift in shifts.items()}
        moved |= {field: getattr(contract, field) - today for field in times if getattr(contract, field) is not None}
        moved |= {"elapsed": contract.elapsed + today} if name == "variance-swap" else {}
        inputs = (
            dataclasses.replace(contract, **moved),
            dataclasses.replace(KOU, sigma=sigma),
            fst.Market(spot, rate, 0.02),
        )
        return float(fst.price(*inputs, accuracy="high"))

    slopes = oracles.slopes(price, spot=100, sigma=0.15, rate=0.05, today=0, **dict.fromkeys(greeks.terms, 1))
    floor = 1e-6 * slopes["price"]
    first = {"spot": greeks.delta, "sigma": greeks.vega, "rate": greeks.rho, "today": greeks.theta}
    first |= {name: slope / 10 for name, slope in greeks.terms.items()}  # longer steps would cross a cliquet's corners
    for key, value in (first | {("spot", "spot"): greeks.gamma}).items():
        assert value == pytest.approx(slopes[key], rel=1e-3, abs=floor / 100), key
    assert greeks.vanna == pytest.approx(slopes["spot", "sigma"], rel=1e-2, abs=floor)
    assert greeks.volga == pytest.approx(slopes["sigma", "sigma"], rel=1e-2, abs=floor)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHEETS)
def test_jit_vmap_and_grad_agree_with_solve(name):
    contract = fst.from_json(fst.to_json(SHEETS[name]))
    solution = fst.solve(contract, BS, MARKET)
    spots, values = solution.spots[70:131:30], solution.values[0, 70:131:30]

    def price(spot, model):
        return fst.price(contract, model, fst.Market(spot, 0.05, 0.02))

    prices, (deltas, slopes) = jax.jit(jax.vmap(jax.value_and_grad(price, (0, 1)), (0, None)))(spots, BS)
    bound = 1e-5 * float(contract.error_scale(100.0) or 100)
    assert np.asarray(prices) == pytest.approx(np.asarray(values), abs=bound)
    assert solution.error < bound
    neighbours = np.polyfit(solution.spots[98:103] - 100, solution.values[0, 98:103], 4)
    assert deltas[1] == pytest.approx(neighbours[-2], rel=1e-3)
    assert np.isfinite(slopes.sigma).all()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: fst.Asian(fst.Call(100), [1, 0.5]), "Asian.fixings must be sorted"),
        (lambda: fst.Asian(fst.DigitalCall(100), [1]), "Asian.payoff must be a Call or a Put"),
        (lambda: fst.Asian(fst.Call(100), [1], past=[-3]), "Asian.past"),
        (lambda: fst.Asian(fst.Call(100), np.arange(5000)), "over the limit of 4,000"),
        (lambda: fst.Lookback(fst.Call(100), [-0.1, 1]), "Lookback.fixings must be a finite number >= 0"),
        (lambda: fst.FloatingLookback("max", [1]), "FloatingLookback.kind"),
        (lambda: fst.ForwardStart(fst.Call(1), 2, 1), "ForwardStart.start must be no later"),
        (lambda: fst.Cliquet([0, 1], 0.1, 0.05), "local_floor must be no higher than local_cap"),
        (lambda: fst.Cliquet([0, 1], None, None, 0.1, 0), "global_floor must be no higher than global_cap"),
        (lambda: fst.Cliquet([1]), "two or more"),
        (lambda: fst.VarianceSwap([1], past=[100]), "elapsed go together"),
        (lambda: fst.Swing(fst.Put(100), [1], 1000), "Swing.rights must be a whole number from 0 to the limit of 250"),
        (
            lambda: dataclasses.replace(PHOENIX, autocall=[100, 95]),
            "autocall must be one level, or one for each of the 8",
        ),
        (lambda: dataclasses.replace(PHOENIX, monitoring=[3]), "Autocallable.monitoring"),
        (lambda: dataclasses.replace(PHOENIX, memory=False, owed=1), "owed must be 0 unless memory"),
    ],
)
def test_bad_terms_are_refused_by_name(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize("name", [name for name in SHEETS if name not in ("swing", "autocallable")])
def test_what_breaks_a_reduction_is_refused(name):
    if not isinstance(SHEETS[name], fst.Asian | fst.AverageStrike | fst.Lookback | fst.FloatingLookback):
        with pytest.raises(ValueError, match="cash dividends are not supported"):
            fst.price(SHEETS[name], BS, fst.Market(100, dividends=fst.CashDividend(0.3, 1)))
    with pytest.raises(ValueError, match="not supported on several assets"):
        fst.price(SHEETS[name], fst.MultiAsset([BS, BS], 0.5), fst.Market([100, 100]))


def test_a_note_on_two_assets_needs_their_initial_fixings():
    with pytest.raises(ValueError, match=r"Autocallable\.initial"):
        fst.price(PHOENIX, fst.MultiAsset([BS, BS], 0.5), fst.Market([100, 100]))
