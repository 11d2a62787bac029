"""One batch of blocks, priced with a share of it on each device."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Shaped

from ..._jax.compiling import compiled
from ...engine.accuracy import Accuracy
from ...engine.estimate import Request
from ...engine.refinement import Attempt, first_request, refine_concrete
from ...market import Market
from ...models.base import Model
from ...pricing import OfOne, attempt, price_of_one
from ...sensitivities import GreeksOfOne
from .terms import Structure, build

GREEKS = ("delta", "gamma", "theta", "rho", "vega", "vanna", "volga")

Numbers = dict[str, Shaped[ArrayLike, "blocks width"]]
Shared = tuple[OfOne, Model, Market, Request]

_SPLIT, _WHOLE = PartitionSpec("blocks"), PartitionSpec()


class BatchPricer:
    """A model and a market, with a copy on each device."""

    def __init__(
        self, model: Model, market: Market, accuracy: Accuracy, greeks: bool, devices: "Sequence[jax.Device] | None"
    ) -> None:
        self.mesh = Mesh(np.array(jax.local_devices() if devices is None else devices), ("blocks",))
        of_one, ready = GreeksOfOne(False).prepared(model) if greeks else (price_of_one, model.prepared(0.0))
        arrays, rest = eqx.partition((of_one, ready, market), eqx.is_array)
        self.shared = eqx.combine(jax.device_put(arrays, NamedSharding(self.mesh, _WHOLE)), rest)
        self.accuracy = accuracy

    def __call__(self, structure: Structure, blocks: dict[str, np.ndarray]) -> Callable[[], Numbers]:
        """Start on a batch, and return a function that waits for it. Each device gets as many blocks as the others."""
        placed = jax.device_put(blocks, NamedSharding(self.mesh, _SPLIT))

        def attempts(level: int, request: Request, pending: ArrayLike) -> Attempt:
            with jax.set_mesh(self.mesh):  # whatever mesh the caller has set
                settings = structure, self.accuracy, self.mesh, level
                return _price_blocks((placed, pending), (*self.shared, request), *settings)

        def finish() -> Numbers:
            result, value, error, allowed, _ = refine_concrete(attempts, first)
            greeks = {name: found for name in GREEKS if (found := getattr(result, name, None)) is not None}
            worst = np.argmax(error / allowed, axis=-1, keepdims=True)
            named = {"error": error, "allowed": allowed}
            doubt = {name: np.take_along_axis(np.asarray(part), worst, -1)[..., 0] for name, part in named.items()}
            return {"price": value[..., 0], "watched": worst[..., 0], **doubt, **greeks}

        first = attempts(*first_request(blocks["strike"].shape))
        return finish


@compiled
def _price_blocks(
    blocks: tuple[dict[str, Array], ArrayLike],
    shared: Shared,
    structure: Structure,
    accuracy: Accuracy,
    mesh: Mesh,
    level: int,
) -> Attempt:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(own: tuple[dict[str, Array], ArrayLike], arrays: Shared) -> Attempt:
        of_one, model, market, request = eqx.combine(arrays, rest)

        def one(block: tuple[dict[str, Array], Array]) -> Attempt:
            terms, pending = block
            return attempt(of_one, (build(structure, terms), model, market), accuracy, level, request, pending)

        # A loop holds one block's grid at a time, and skips the segments that a `vmap` would have to compute.
        return jax.lax.map(one, own)

    # Devices never talk to each other, so there is no replication for `check_vma` to follow through the scans.
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False)
    return spread(blocks, arrays)
