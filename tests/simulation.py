"""Paths in NumPy, and what each term sheet pays on them. Nothing here calls the engine."""

import itertools

import numpy as np

import fstjax as fst


def accrued(rate, times):
    if not isinstance(rate, fst.Curve):
        return float(rate) * np.asarray(times)
    knots, totals = np.append(0, rate.times), np.append(0, rate.times * rate.zero_rates)
    last = (totals[-1] - totals[-2]) / (knots[-1] - knots[-2])
    return np.interp(times, knots, totals) + last * np.maximum(times - knots[-1], 0)


def merton_moves(rng, model, times):
    """Log returns of mean growth 1, over a time for each path."""
    sigma, intensity, mean, std = (float(getattr(model, name, 0)) for name in ("sigma", *_JUMPS))
    jumps = rng.poisson(intensity * times)
    drift = -(sigma**2) / 2 - intensity * np.expm1(mean + std**2 / 2)
    return drift * times + jumps * mean + np.sqrt(sigma**2 * times + jumps * std**2) * rng.normal(size=len(times))


_JUMPS = ("intensity", "jump_mean", "jump_std")


def exponent_over(model, omega, start, end):
    if isinstance(model, fst.Sum):
        return sum(exponent_over(part, omega, start, end) for part in model.models)
    if isinstance(model, fst.DatedJump):
        chances, means, stds = (np.asarray(x)[:, None] for x in (model.probabilities, model.means, model.stds))
        transform = (chances * np.exp(1j * omega * means - (stds * omega) ** 2 / 2)).sum(0)
        return (start < model.time <= end) * np.log(transform + 1e-300)
    if isinstance(model, fst.Piecewise):
        ends = np.clip([0, *model.times[:-1], np.inf], start, end)
        return sum(
            exponent_over(piece, omega, *ends[k : k + 2])
            for k, piece in enumerate(model.models)
            if ends[k + 1] > ends[k]
        )
    return (end - start) * np.asarray(model.exponent(omega))


def levy_moves(rng, model, start, end, paths, size=2**17, width=24):
    """By inverting the distribution function, which is summed from the model's exponent."""
    omega, step = 2 * np.pi * np.fft.rfftfreq(size, width / size), width / size
    exponent = exponent_over(model, np.append(omega, -1j), start, end)
    transform = np.exp(exponent[:-1] - 1j * omega * exponent[-1].real - (3 * step * omega) ** 2 / 2)
    masses = np.fft.fftshift(np.fft.irfft(transform.conj())).clip(0)
    return np.interp(
        rng.uniform(size=paths), np.cumsum(masses) / masses.sum(), step * (np.arange(size) + 0.5 - size / 2)
    )


def regime_moves(rng, model, spans, paths):
    """Two regimes of Merton's or Black and Scholes's, from switch to switch."""
    rates, jumps = -np.diag(model.generator), np.asarray(model.switch_jumps)[[0, 1], [1, 0]]
    state = (rng.uniform(size=paths) > model.initial[0].item()).astype(int)
    for span in spans:
        move, left = np.zeros(paths), np.full(paths, span)
        while left.any():
            wait = rng.exponential(1 / rates[state])
            time, switches = np.minimum(wait, left), wait < left
            move += np.choose(state, [merton_moves(rng, regime, time) for regime in model.regimes])
            move += switches * jumps[state] - time * (rates * np.expm1(jumps))[state]
            state, left = state ^ switches, left - time
        yield move


def variance_moves(rng, model, times, paths, steps=48):
    """Heston's, and any jumps and other factors. The variance is drawn exactly, so many times a year."""
    heston, *others = model.models if isinstance(model, fst.Sum) else [model]
    variance, kappa, theta, xi, rho = (float(getattr(heston, name)) for name in ("v0", "kappa", "theta", "xi", "rho"))
    for start, end in itertools.pairwise([0, *times]):
        count, first, total = int(np.ceil(steps * (end - start))), variance, 0
        dt = (end - start) / count
        scale = xi**2 * -np.expm1(-kappa * dt) / (4 * kappa)
        for _ in range(count):
            centre = variance * np.exp(-kappa * dt) / scale
            later = scale * rng.noncentral_chisquare(4 * kappa * theta / xi**2, centre, paths)
            total, variance = total + (variance + later) / 2 * dt, later
        shared = (variance - first - kappa * (theta * (end - start) - total)) / xi
        move = rho * shared - total / 2 + np.sqrt((1 - rho**2) * total) * rng.normal(size=paths)
        move += merton_moves(rng, heston, np.full(paths, end - start))
        yield move + sum(levy_moves(rng, other, start, end, paths) for other in others)


def has_variance(model):
    return isinstance(model.models[0] if isinstance(model, fst.Sum) else model, fst.Heston | fst.Bates)


def spots_on(rng, model, market, times, paths):
    """[date, path]. Dividends must fall on some of the dates."""
    spans = np.diff(times, prepend=0)
    carries = np.diff(accrued(market.rate, times) - accrued(market.dividend_yield, times), prepend=0)
    if isinstance(model, fst.RegimeSwitching):
        moves = regime_moves(rng, model, spans, paths)
    elif has_variance(model):
        moves = variance_moves(rng, model, times, paths)
    else:
        moves = (levy_moves(rng, model, *span, paths) for span in itertools.pairwise([0, *times]))
    spots = [np.full(paths, float(market.spot))]
    for time, carry, move in zip(times, carries, moves, strict=True):
        spots.append(spots[-1] * np.exp(carry + move))
        for paid in (dividend for dividend in market.dividends if abs(dividend.time - time) < 1e-9):
            kept, cash = 1 - float(getattr(paid, "fraction", 0)), float(getattr(paid, "amount", 0))
            spots[-1] = np.maximum(kept * spots[-1] - cash, 0)
    return np.array(spots[1:])


def note_value(note, levels, untouched, discounts):
    """For each path, from its levels on the note's dates and its chance of no knock-in; and the date that ends it."""
    value, owed, end = (
        np.zeros(levels.shape[1]),
        np.full(levels.shape[1], float(note.owed)),
        np.full(levels.shape[1], -1),
    )
    calls = np.broadcast_to(np.inf if note.autocall is None else note.autocall, len(levels))
    barriers = np.broadcast_to(0 if note.coupon_barrier is None else note.coupon_barrier, len(levels))
    for k, (level, discount) in enumerate(zip(levels, discounts, strict=True)):
        pays = (end < 0) & (level >= barriers[k])
        value += discount * pays * float(note.coupon) * (1 + owed)
        owed = np.where(pays, 0, owed + note.memory)
        called = (end < 0) & (level >= calls[k])
        value, end = value + discount * called, np.where(called, k, end)
    untouched = 0 if note.knocked_in else untouched
    value += discounts[-1] * (end < 0) * (untouched + (1 - untouched) * np.minimum(levels[-1] / float(note.strike), 1))
    return float(note.notional) * value, np.where(end < 0, len(levels) - 1, end)


def paid(contract, times, spots, discounts):
    """Today's value on each path, for any contract with no choice in it."""

    def on(dates):
        return [np.abs(times - date).argmin() for date in np.ravel(dates)]

    def struck(level, strike=None):
        strike = float(contract.payoff.strike) if strike is None else strike
        return np.maximum((level - strike) * (1 if isinstance(contract.payoff, fst.Call) else -1), 0)

    def with_past(past):
        earlier = np.ravel([] if past is None else past)
        return np.vstack([earlier[:, None] * np.ones(spots.shape[1]), spots[on(contract.fixings)]])

    def clipped(values, floor, cap):
        return np.clip(values, -np.inf if floor is None else float(floor), np.inf if cap is None else float(cap))

    (last,) = on(contract.maturity)
    match contract:
        case fst.Autocallable():
            untouched = (
                1 if contract.knock_in is None else spots[on(contract.monitoring)].min(0) > float(contract.knock_in)
            )
            return note_value(contract, spots[on(contract.dates)], untouched, discounts[on(contract.dates)])[0]
        case fst.European():
            amount = struck(spots[last])
        case fst.KnockOut() | fst.KnockIn():
            alive = spots[on(contract.monitoring)].min(0) > float(contract.lower)
            amount = struck(spots[last]) * (alive == isinstance(contract, fst.KnockOut))
        case fst.Asian():
            amount = struck(with_past(contract.past).mean(0))
        case fst.AverageStrike():
            gain = spots[last] - with_past(contract.past).mean(0)
            amount = np.maximum(gain if contract.kind == "call" else -gain, 0)
        case fst.Forward():
            amount = spots[last] - float(contract.strike)
        case fst.Payment():
            amount = np.full(spots.shape[1], float(contract.amount))
        case fst.Lookback():
            amount = struck(with_past(contract.extreme)).max(0)
        case fst.FloatingLookback():
            amount = ((with_past(contract.extreme) - spots[last]) * (1 if contract.kind == "put" else -1)).max(0)
        case fst.ForwardStart():
            amount = struck(spots[last], float(contract.payoff.strike) * spots[on(contract.start)[0]])
        case fst.Cliquet():
            returns = np.array([later / earlier - 1 for earlier, later in itertools.pairwise(with_past(contract.past))])
            total = clipped(returns, contract.local_floor, contract.local_cap).sum(0)
            amount = float(contract.notional) * clipped(total, contract.global_floor, contract.global_cap)
        case fst.VarianceSwap():
            years = times[last] + float(-contract.fixings[0] if contract.elapsed is None else contract.elapsed)
            realised = (np.diff(np.log(with_past(contract.past)), axis=0) ** 2).sum(0) / years
            amount = float(contract.notional) * (realised - float(contract.strike))
        case _:
            raise NotImplementedError(f"Add the payoff of {type(contract).__name__} here.")
    return discounts[last] * amount


def agrees(price, samples):
    """Within four standard errors."""
    return abs(price - samples.mean()) <= 4 * samples.std() / np.sqrt(len(samples))
