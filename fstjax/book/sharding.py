"""One batch of blocks, priced with a share of it on each device."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Float

from ..compiling import compiled
from ..engine.accuracy import Accuracy
from ..engine.doubt import UNSTRETCHED, Estimate, rechecked
from ..market import Market
from ..models.base import Model
from ..pricing import _price
from ..sensitivities import _greeks
from .terms import Structure, build

GREEKS = ("delta", "gamma", "theta", "rho", "vega", "vanna", "volga")

Numbers = dict[str, Float[Array, "blocks width"]]

_SPLIT, _WHOLE = PartitionSpec("blocks"), PartitionSpec()


class Pricer:
    """A model and a market, with a copy on each device."""

    def __init__(
        self, model: Model, market: Market, accuracy: Accuracy, greeks: bool, devices: "Sequence[jax.Device] | None"
    ) -> None:
        self.mesh = Mesh(np.array(jax.local_devices() if devices is None else devices), ("blocks",))
        arrays, rest = eqx.partition((model, market), eqx.is_array)
        self.shared = eqx.combine(jax.device_put(arrays, NamedSharding(self.mesh, _WHOLE)), rest)
        self.accuracy, self.greeks = accuracy, greeks

    def __call__(self, structure: Structure, blocks: dict[str, np.ndarray]) -> Callable[[], Numbers]:
        """Start on a batch, and return a function that waits for it. Each device gets as many blocks as the others."""
        placed = jax.device_put(blocks, NamedSharding(self.mesh, _SPLIT))

        def start(stretch: ArrayLike) -> tuple[Estimate, Numbers]:
            model, market = self.shared
            return _price_blocks(placed, (model, market, stretch), structure, self.accuracy, self.greeks, self.mesh)

        def finish() -> Numbers:
            checked = rechecked(estimate, lambda stretch: start(stretch)[0])
            return {"price": checked.value, "error": checked.error, "allowed": checked.allowed, **greeks}

        estimate, greeks = start(UNSTRETCHED)
        return finish


@compiled
def _price_blocks(
    blocks: dict[str, Array],
    shared: tuple[Model, Market, ArrayLike],
    structure: Structure,
    accuracy: Accuracy,
    greeks: bool,
    mesh: Mesh,
) -> tuple[Estimate, Numbers]:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(own: dict[str, Array], arrays: tuple[Model, Market, Array]) -> tuple[Estimate, Numbers]:
        model, market, stretch = eqx.combine(arrays, rest)

        def one(block: dict[str, Array]) -> tuple[Estimate, Numbers]:
            inputs = build(structure, block), model, market, accuracy, stretch
            result, estimate = _greeks(*inputs) if greeks else (None, _price(*inputs))
            return estimate, {name: value for name in GREEKS if (value := getattr(result, name, None)) is not None}

        # A loop holds one block's grid at a time, and skips the segments that a `vmap` would have to compute.
        return jax.lax.map(one, own)

    # Devices never talk to each other, so there is no replication for `check_vma` to follow through the scans.
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False)
    return spread(blocks, arrays)
