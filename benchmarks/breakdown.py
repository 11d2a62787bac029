"""Where the time of a compiled price goes, by kind of operation, from JAX's profiler."""

import collections
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
from common import call_strip, once, race, reference

import fstjax as fst

REPEATS = 5
# The profiler also times each loop and branch, which would count their contents twice.
CONTAINERS = ("while", "cond", "call")


def report(label: str, work: Callable, inputs: tuple) -> None:
    compiled = jax.jit(work).lower(*inputs).compile()
    (seconds,) = race(lambda: compiled(*inputs))
    spent, calls = collections.Counter(), collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            for _ in range(REPEATS):
                once(lambda: compiled(*inputs))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for event in (event for plane in profile.planes for line in plane.lines for event in line.events):
        if "hlo_op" in dict(event.stats) and not event.name.startswith(CONTAINERS):
            kind = re.search("fft|dot|fusion|copy|$", event.name)[0] or "other"
            spent[kind] += event.duration_ns
            calls[kind] += 1
    shares = (f"{kind} {ns / spent.total():.0%} ({calls[kind] // REPEATS:,})" for kind, ns in spent.most_common())
    print(f"{label}, {1e3 * seconds:.3g} ms. Share of the time (and calls): {', '.join(shares)}", flush=True)


def main() -> None:
    report("101 Europeans", fst.price, call_strip("surkov_merton_call"))
    for case in ("table3", "table10", "table11", "fl08_nig_dop_n252", "rs_american_S1_sH0.4_regH"):
        report(case, fst.price, reference(case)[0])
    report("Gradient of table10", jax.grad(fst.price, argnums=1), reference("table10")[0])


if __name__ == "__main__":
    main()
