"""A strip of American strikes costs about one strike, new numbers never recompile, and shouts cost linearly."""

import functools

import jax
import jax.numpy as jnp
from common import STRIKES, once, race, reference

import fstjax as fst


def main() -> None:
    (_, model, market), _ = reference("table10")
    strikes, compilations = jnp.asarray(STRIKES), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )

    def put(strike: jax.Array, model: fst.Model, market: fst.Market) -> jax.Array:
        return fst.price(fst.American(fst.Put(strike), 0.25), model, market)

    mapped = jax.jit(jax.vmap(put, (0, None, None)))
    one = functools.partial(put, strikes[50], model, market)
    print(f"First American price, with compilation: {once(one)[1]:.1f} s")
    single, array, by_vmap = race(one, lambda: put(strikes, model, market), lambda: mapped(strikes, model, market))
    print(f"One strike: {1e3 * single:.1f} ms")
    print(f"101 strikes: {array / single:.2f} times that as an array, {by_vmap / single:.2f} by vmap")

    before = len(compilations)
    for sigma, rate in (0.05, -0.01), (0.3, 0.0), (0.9, 0.2):
        for strip in (put, mapped):
            strip(strikes, fst.Merton(sigma, 5 * sigma, -0.1, sigma), fst.Market(1 / sigma, rate)).block_until_ready()
    print(f"Compilations for six calls with new numbers: {len(compilations) - before} (and {before} before them)")

    counts = (4, 8, 16)
    times = race(
        *(functools.partial(fst.price, fst.Shout(fst.Put(100), 1, n), model, market) for n in counts), repeats=3
    )
    print("Shouts: " + ", ".join(f"{n} take {1e3 * seconds:.0f} ms" for n, seconds in zip(counts, times, strict=True)))


if __name__ == "__main__":
    main()
