"""Inputs that are spread over several devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec

from .control import varied, varying_as
from .promotion import standard_promotion

Result = TypeVar("Result")


@standard_promotion()
def laid_out(function: Callable[..., Result], inputs: Any, leading: Callable[..., list[Any]]) -> Result:
    """`function(*inputs)`, whose results lead with the axes that the arrays `leading(*inputs)` broadcast to.

    Where a mesh's axes are explicit, every lookup in a lattice would have to state its layout. So the compiler lays
    out the work, and the results are spread as those arrays are.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))]
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)

    def run(arrays: Any) -> Result:
        with varying_as(arrays):
            return function(*eqx.combine(varied(arrays), rest))

    if explicit is None:
        return run(arrays)
    placed = [leaf.sharding for leaf in jax.tree.leaves(arrays) if not isinstance(leaf, jax.core.Tracer)]
    mesh = next((each.mesh for each in placed if isinstance(each, NamedSharding)), explicit)
    spec = jax.typeof(sum(leading(*inputs))).sharding.spec
    spread = NamedSharding(mesh, PartitionSpec(*spec))
    return jax.sharding.auto_axes(run, axes=explicit.explicit_axes, out_sharding=spread)(arrays)
