"""One batch of blocks, priced with a share of it on each device."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from ..compiling import compiled
from ..engine.accuracy import Accuracy
from ..market import Market
from ..models.base import Model
from ..pricing import _price
from ..sensitivities import _greeks
from .terms import Structure, build

GREEKS = ("delta", "gamma", "theta", "rho", "vega", "vanna", "volga")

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

    def __call__(self, structure: Structure, blocks: dict[str, np.ndarray]) -> dict[str, Float[Array, "blocks width"]]:
        """Start on a batch and return at once. The number of blocks is a multiple of the number of devices."""
        placed = jax.device_put(blocks, NamedSharding(self.mesh, _SPLIT))
        return _price_blocks(placed, self.shared, structure, self.accuracy, self.greeks, self.mesh)


@compiled
def _price_blocks(
    blocks: dict[str, Array],
    shared: tuple[Model, Market],
    structure: Structure,
    accuracy: Accuracy,
    greeks: bool,
    mesh: Mesh,
) -> dict[str, Array]:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(own: dict[str, Array], arrays: tuple[Model, Market]) -> dict[str, Array]:
        model, market = eqx.combine(arrays, rest)

        def one(block: dict[str, Array]) -> dict[str, Array]:
            inputs = build(structure, block), model, market, accuracy
            result, estimate = _greeks(*inputs) if greeks else (None, _price(*inputs))
            found = {name: value for name in GREEKS if (value := getattr(result, name, None)) is not None}
            return {"price": estimate.value, "error": estimate.error, "allowed": estimate.allowed, **found}

        # A loop holds one block's grid at a time, and skips the segments that a `vmap` would have to compute.
        return jax.lax.map(one, own)

    # Devices never talk to each other, so there is no replication for `check_vma` to follow through the scans.
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False)
    return spread(blocks, arrays)
