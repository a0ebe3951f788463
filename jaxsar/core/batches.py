"""Run one function on a batch, shared among all the devices of this process."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsar.core.backend import default_platform, quick_options, tuned_jit

_Result = TypeVar("_Result")
_COPIES = PartitionSpec()
_MEMBERS = PartitionSpec("members")


def local_devices() -> list[Any]:
    """A device that the user has made the default is used alone."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=default_platform())


def stacked(trees: list[Any]) -> Any:
    """Their arrays along a new first axis, with None for all else."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(eqx.filter(tree, eqx.is_array) for tree in trees))


def placed(tree: _Result, size: int, layout: PartitionSpec = _COPIES) -> _Result:
    """On the devices that share a batch of this size. What many calls share is best placed once, beforehand."""
    if (sharding := NamedSharding(_mesh(size), layout)).num_devices == 1:
        return tree

    def put(leaf: Any) -> Any:
        moves = eqx.is_array(leaf) and getattr(leaf, "sharding", None) != sharding
        return jax.device_put(leaf, sharding) if moves else leaf

    return jax.tree.map(put, tree)


def _mesh(size: int) -> Mesh:
    devices = local_devices()
    count = max(count for count in range(1, len(devices) + 1) if size % count == 0)
    return Mesh(np.array(devices[:count]), ("members",))


def spread(
    function: Callable[[Any, Any], _Result],
    within: Callable[[Callable[[Any], Any]], Callable[[Any], Any]] = jax.vmap,
    options: Callable[[], dict[str, Any]] = quick_options,
) -> Callable[[Any, Any], _Result]:
    """Map `function(shared, member)` over the members' first axis. Each device maps over its share by `within`."""

    @functools.partial(tuned_jit, options=options)
    @functools.wraps(function)
    def run(mesh: Mesh, shared: Any, members: Any) -> _Result:
        arrays, rest = eqx.partition(shared, eqx.is_array)
        mapped = _alone if len(jax.tree.leaves(members)[0]) == mesh.size else within

        def share(arrays: Any, members: Any) -> _Result:
            return mapped(functools.partial(function, eqx.combine(arrays, rest)))(members)

        if mesh.size == 1:
            return share(arrays, members)
        specs: Any = {"in_specs": (_COPIES, _MEMBERS), "out_specs": _MEMBERS}
        return jax.shard_map(share, mesh=mesh, check_vma=False, **specs)(arrays, members)

    def call(shared: Any, members: Any) -> _Result:
        # Arrays that came back from an earlier call are placed already, and the others would compile anew.
        size = len(jax.tree.leaves(members)[0])
        return run(_mesh(size), placed(shared, size), placed(members, size, _MEMBERS))

    return call


def _alone(function: Callable[[Any], _Result]) -> Callable[[Any], _Result]:
    """For a batch of one, which is spared the masks that `vmap` adds."""
    return lambda batch: jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], batch)))
