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
_MEMBERS = PartitionSpec("members")


def local_devices() -> list[Any]:
    """A device that the user has made the default is used alone."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=default_platform())


def stacked(trees: list[Any]) -> Any:
    """Their arrays along a new first axis, with None for all else."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(eqx.filter(tree, eqx.is_array) for tree in trees))


def spread(
    function: Callable[[Any, Any], _Result],
    within: Callable[[Callable[[Any], Any]], Callable[[Any], Any]] = jax.vmap,
    options: Callable[[], dict[str, Any]] = quick_options,
) -> Callable[[Any, Any], _Result]:
    """Map `function(shared, member)` over the members' first axis. Each device maps over its share by `within`."""

    @functools.partial(tuned_jit, options=options)
    @functools.wraps(function)
    def run(mesh: Mesh, shared: Any, members: Any) -> _Result:
        # A loop of one is no loop, and spares the cost of a batch's masks.
        one = functools.partial(function, shared)
        share = functools.partial(jax.lax.map, one) if len(jax.tree.leaves(members)[0]) == mesh.size else within(one)
        if mesh.size == 1:
            return share(members)
        return jax.shard_map(share, mesh=mesh, in_specs=_MEMBERS, out_specs=_MEMBERS, check_vma=False)(members)

    def call(shared: Any, members: Any) -> _Result:
        size, devices = len(jax.tree.leaves(members)[0]), local_devices()
        count = max(count for count in range(1, len(devices) + 1) if size % count == 0)
        mesh = Mesh(np.array(devices[:count]), ("members",))
        if count > 1:
            # Arrays that came back from an earlier call are placed already, and the others would compile anew.
            arrays, rest = eqx.partition(shared, eqx.is_array)
            shared = eqx.combine(jax.device_put(arrays, NamedSharding(mesh, PartitionSpec())), rest)
            members = jax.device_put(members, NamedSharding(mesh, _MEMBERS))
        return run(mesh, shared, members)

    return call
