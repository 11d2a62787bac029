"""Term sheets beside foureng, by the method of peers.py; and a Phoenix note beside a Bermudan."""

import dataclasses
import functools
import itertools

import foureng as fe
import jax
import numpy as np
import peers
from common import race, reference

import fstjax as fst
from fstjax.cli.support import print_table


def asian() -> peers.Row:
    inputs, value = reference("asian_fm_nig_50_100")
    option, count = inputs[0], len(inputs[0].fixings)
    share, strike = count / (count + 1), float((count + 1) * option.payoff.strike - option.past.sum()) / count
    terms = {"strike": strike, "monitoring_times": np.asarray(option.fixings)}

    def peer(**setting: float) -> float:
        return share * fe.levy_arithmetic_asian_price(*peers.theirs(*inputs), **terms, **setting)

    sizes = itertools.product((64, 128, 256, 512), (1.5, 2, 4), (6, 10, 14))
    ladder = [{"n_cos": terms, "n_quad": int(terms * more), "L": width} for terms, more, width in sizes]
    return peers.compare("Asian, 50 fixings, NIG", inputs, value, 1e-5, peer, ladder)


def lookback(case: str, label: str) -> peers.Row:
    inputs, value = reference(case)
    option = inputs[0]
    terms = {"maturity": float(option.maturity), "n_monitor": len(option.fixings)}
    if isinstance(option, fst.Lookback):
        terms |= {"cp": 1, "strike_type": "fixed", "strike": float(option.payoff.strike)}
    peer = functools.partial(fe.hilbert_lookback_price, *peers.theirs(*inputs), **terms)
    ladder = [{"N": 2**k, "h": h} for k in range(7, 14) for h in (0.2, 0.4, 0.8, 1.6)]
    return peers.compare(label, inputs, value, 1e-5, peer, ladder)


def swing() -> peers.Row:
    inputs, value = reference("swing_kou_put_5")
    name, forward, parameters = peers.theirs(*inputs)
    month = dataclasses.replace(forward, T=1 / 12)

    def step(omega: np.ndarray) -> np.ndarray:
        return peers.MODEL_REGISTRY[name].cf(omega, month, parameters) * np.exp(0.03j * omega / 12)

    peer = functools.partial(fe.proj_swing_price, step, S0=100, r=0.05, q=0.02, T=1, K=100, M=12, n_rights=5, cp=-1)
    ladder = [{"N": 2**k, "alph": width} for k in range(8, 15) for width in (2, 3, 4, 6)]
    return peers.compare("Swing, 5 of 12 dates, Kou", inputs, value, 1e-5, peer, ladder)


def phoenix() -> None:
    (note, *world), _ = reference("kou_phoenix")
    note, bermudan = dataclasses.replace(note, monitoring=note.dates), fst.Bermudan(fst.Put(100), note.dates)
    price = jax.jit(fst.price)
    ours, plain = race(lambda: price(note, *world), lambda: price(bermudan, *world), repeats=101)
    print(f"A two-year quarterly Phoenix takes {1e3 * ours:.2g} ms: {ours / plain:.1f} times a Bermudan on its dates")


def main() -> None:
    rows = [
        asian(),
        lookback("lookback_kou_put_52", "Floating lookback, 52 fixings, Kou"),
        lookback("lookback_merton_fixed_50", "Lookback, 50 fixings, Merton"),
        swing(),
    ]
    print_table("Term sheets beside foureng", peers.COLUMNS, rows)
    phoenix()


if __name__ == "__main__":
    main()
