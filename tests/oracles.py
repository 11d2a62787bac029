"""Prices by methods that share no code with the library: closed forms, quadrature, lattices and simulation."""

import numpy as np
from scipy import integrate, optimize, signal, stats
from scipy.special import ndtr


def black(sign, forward, strike, variance, discount=1.0):
    root = np.sqrt(variance)
    d = np.log(forward / strike) / root + root / 2
    return discount * sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - root)))


def black_scholes(sign, spot, strike, time, sigma, rate=0.0, dividend_yield=0.0):
    return black(sign, spot * np.exp((rate - dividend_yield) * time), strike, sigma**2 * time, np.exp(-rate * time))


def merton(sign, spot, strike, time, sigma, intensity, mean, std, rate):
    jumps, growth = np.arange(400)[:, None], mean + std**2 / 2
    forwards = spot * np.exp((rate - intensity * np.expm1(growth)) * time + jumps * growth)
    prices = black(sign, forwards, strike, sigma**2 * time + jumps * std**2, np.exp(-rate * time))
    return (stats.poisson.pmf(jumps, intensity * time) * prices).sum(0)


def variance_gamma_put(spot, strike, time, sigma, theta, nu, rate):
    """Black's price, averaged over the quantiles of the gamma clock."""
    drift = rate + np.log(1 - theta * nu - sigma**2 * nu / 2) / nu

    def given(quantile):
        clock = max(stats.gamma.isf(np.exp(-quantile), time / nu, scale=nu), 1e-280)
        forward = spot * np.exp(drift * time + (theta + sigma**2 / 2) * clock)
        return np.exp(-quantile) * black(-1, forward, strike, sigma**2 * clock, np.exp(-rate * time))

    return integrate.quad(given, 0, 35, points=[0.01, 0.1, 1, 3, 6, 12], epsabs=1e-10, epsrel=1e-11, limit=400)[0]


def one_touch_up(spot, barrier, time, sigma, rate, dividend_yield):
    """Pays 1 at the hit."""
    mu = (rate - dividend_yield) / sigma**2 - 0.5
    lam, root = np.sqrt(mu**2 + 2 * rate / sigma**2), sigma * np.sqrt(time)
    z = np.log(barrier / spot) / root + lam * root
    return (barrier / spot) ** (mu + lam) * ndtr(-z) + (barrier / spot) ** (mu - lam) * ndtr(2 * lam * root - z)


def down_and_out_call(spot, strike, barrier, time, sigma, rate):
    """By reflection, for a barrier at or below the strike."""
    image = (barrier / spot) ** (2 * rate / sigma**2 - 1) * black_scholes(
        1, barrier**2 / spot, strike, time, sigma, rate
    )
    return black_scholes(1, spot, strike, time, sigma, rate) - image


def stopping_lattice(sigma, drifts, rates, time, terminal, act, points=1201, width=6):
    """Explicit finite differences in the log-spot about 100. `act(values, spots, t)` follows each step back to t."""
    x, h = np.linspace(-width, width, points, retstep=True)
    spots, h = 100 * np.exp(x * sigma * np.sqrt(time)), h * sigma * np.sqrt(time)
    steps = 20 * int(np.ceil(3 * sigma**2 * time / h**2 / 20))
    dt, values = time / steps, terminal(spots)
    for step in range(steps)[::-1]:
        t = (step + 0.5) * dt
        slope, bend = dt * (drifts(t) - sigma**2 / 2) / (2 * h), dt * sigma**2 / 2 / h**2
        values[1:-1] += np.correlate(values, [bend - slope, -2 * bend - dt * rates(t), bend + slope])
        values = act(values, spots, step * dt)
    return values[points // 2]


def mean_and_error(samples):
    return samples.mean(), samples.std() / np.sqrt(len(samples))


def simulate_knock_out(rng, paths, payoff, time, rate, lower, sigma, intensity, draw_jumps, mean_jump_factor):
    """A jump diffusion from 100, simulated from jump to jump, with the exact chance that the bridge survives."""
    drift = rate - sigma**2 / 2 - intensity * (mean_jump_factor - 1)
    height, clock, survival = np.full(paths, np.log(100 / lower)), np.zeros(paths), np.ones(paths)
    while (running := clock < time).any():
        count, start = running.sum(), height[running]
        wait = rng.exponential(1 / intensity, count)
        dt = np.minimum(wait, time - clock[running])
        end = start + drift * dt + sigma * np.sqrt(dt) * rng.normal(size=count)
        bridge = -np.expm1(-2 * start.clip(0) * end.clip(0) / (sigma**2 * dt))
        height[running] = end + (wait == dt) * draw_jumps(count)
        survival[running] *= bridge * (height[running] > 0)
        clock[running] += wait
    return mean_and_error(np.exp(-rate * time) * survival * payoff(lower * np.exp(height)))


def correlated_normals(rng, correlation, paths):
    first, other = rng.normal(size=(2, paths))
    return np.stack([first, correlation * first + np.sqrt(1 - correlation**2) * other])


def compound_call_on_put(spot, strike, time, premium, decision, sigma, rate):
    """Geske's price, by quadrature up to the spot at which the put is worth the premium."""

    def excess(z):
        later = spot * np.exp((rate - sigma**2 / 2) * decision + sigma * np.sqrt(decision) * z)
        return black_scholes(-1, later, strike, time - decision, sigma, rate) - premium

    nodes, weights = np.polynomial.legendre.leggauss(120)
    half = (optimize.brentq(excess, -9, 9, xtol=1e-14) + 10) / 2
    z = half * (nodes + 1) - 10
    return np.exp(-rate * decision) * half * weights @ (stats.norm.pdf(z) * excess(z))


def callable_note(spot, dates, coupon, coupon_barrier, knock_in, strike, sigma, rate, cells=24000):
    """On a notional of 100, by sums over Black-Scholes densities. Reflection in the knock-in takes out the paths that
    touch it. Returns the price, and the spots above which the issuer calls on each date: not knocked in, and knocked.
    """
    h = np.log(coupon_barrier / knock_in) / (cells // 10)
    x = h * (np.arange(-4 * cells, 4 * cells) + 0.5)  # both barriers lie midway between nodes
    spots, drift, thresholds = knock_in * np.exp(x), rate - sigma**2 / 2, []
    layers = np.stack([np.full(len(x), 100.0), 100 * np.minimum(spots / strike, 1)])
    for k in range(len(dates))[::-1]:
        if k < len(dates) - 1:
            middle = np.abs(x) < 2 * cells * h
            thresholds.append([spots[(layer > 100) & middle].min(initial=np.inf) for layer in layers])
            layers = np.minimum(layers, 100)
        layers = layers + 100 * coupon * (spots > coupon_barrier)
        dt, excess = dates[k] - (dates[k - 1] if k else 0), (layers[0] - layers[1]) * (x > 0)
        image = excess[::-1] * np.exp(-2 * drift * x / sigma**2)
        sources = np.exp(-rate * dt) * h * np.stack([layers[1] + excess - image, layers[1]])
        if k == 0:
            density = stats.norm.pdf(x, np.log(spot / knock_in) + drift * dt, sigma * np.sqrt(dt))
            return sources[0] @ density, np.array(thresholds[::-1])
        kernel = stats.norm.pdf(h * np.arange(cells, -cells - 1, -1), drift * dt, sigma * np.sqrt(dt))
        alive, knocked = (signal.fftconvolve(source, kernel, "same") for source in sources)
        layers = np.stack([np.where(x > 0, alive, knocked), knocked])


def slopes(price, **point):
    """Central differences of `price(**point)`: the first and the second in each name, and vanna."""

    def moved(**shares):
        return price(**point | {name: point[name] + share * steps[name] for name, share in shares.items()})

    steps = {name: 2e-3 * (abs(value) or 0.05) for name, value in point.items()}
    found = {}
    for name, step in steps.items():
        up, down = moved(**{name: 1}), moved(**{name: -1})
        found |= {name: (up - down) / (2 * step), (name, name): (up + down - 2 * moved()) / step**2}
    corners = sum(a * b * moved(spot=a, sigma=b) for a in (1, -1) for b in (1, -1))
    return found | {"price": moved(), ("spot", "sigma"): corners / (4 * steps["spot"] * steps["sigma"])}
