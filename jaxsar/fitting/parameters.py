"""The one mapping from a search's flat vector of changes to the arrays of a model."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import expit, logit
from jaxtyping import Array, Float, Int

from jaxsar.core.numerics import as_floats

Changes = Float[Array, " changes"]
"""All are of order one. Those that groups of entries share come first, and then one for each entry."""
Scale = Literal["log", "linear", "logit"]
_Model = TypeVar("_Model")


class Rule(NamedTuple):
    """How the entries of one array change."""

    own_rate: float | np.ndarray = 1.0
    """How far a change of one moves an entry, on the scale."""
    shared_rate: float | np.ndarray = 0.0
    groups: Int[np.ndarray, "..."] | None = None
    """The group of each entry, if like entries share a change."""
    scale: Scale = "log"
    """On a logarithmic scale an entry keeps its sign, and on the logit scale it stays between 0 and 1."""
    bounds: tuple[float, float] | None = None
    """The largest fall and the largest rise on the scale. They are approached smoothly."""


def named_leaves(model: Any) -> list[tuple[list[str], Any]]:
    """Each with the names on the path to it."""
    leaves = jax.tree.leaves_with_path(model)
    return [([jax.tree_util.keystr((key,), simple=True) for key in path], leaf) for path, leaf in leaves]


class _Entries(eqx.Module):
    own_rate: Float[Array, "..."] = eqx.field(converter=as_floats)
    shared_rate: Float[Array, "..."] = eqx.field(converter=as_floats)
    groups: Int[Array, "..."] | None
    scale: Scale = eqx.field(static=True)
    bounds: tuple[float, float] | None = eqx.field(static=True)

    def changed(self, value: Any, shared: Changes, own: Changes) -> Array:
        change = self.own_rate * own.reshape(jnp.shape(value))
        if self.groups is not None:
            change += self.shared_rate * shared[self.groups]
        if self.bounds:
            bound = jnp.where(change > 0, self.bounds[1], self.bounds[0])
            change = bound * jnp.tanh(change / bound)
        if self.scale == "logit":
            return expit(logit(value) + change)
        return value + change if self.scale == "linear" else value * jnp.exp(change)


class Parameters(eqx.Module):
    """The arrays of a pytree that a search may change. No change leaves the pytree as it is."""

    _entries: dict[int, _Entries]
    shared: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Any, rule_for: Callable[[list[str], Any], Rule | None]) -> Self:
        """`rule_for` is given the names on the path to each leaf, and the leaf. With None, that leaf is fixed."""
        entries, shared, own = {}, 0, 0
        for index, (names, leaf) in enumerate(named_leaves(model)):
            if rule := rule_for(names, leaf):
                groups = None if rule.groups is None else jnp.asarray(shared + rule.groups)
                entries[index] = _Entries(rule.own_rate, rule.shared_rate, groups, rule.scale, rule.bounds)
                shared += 0 if rule.groups is None else int(rule.groups.max()) + 1
                own += int(np.size(leaf))
        return cls(entries, shared, shared + own)

    @property
    def is_shared(self) -> np.ndarray:
        return np.arange(self.size) < self.shared

    def no_change(self) -> Changes:
        return as_floats(np.zeros(self.size))

    def apply(self, changes: Changes, model: _Model) -> _Model:
        leaves: list[Any]
        leaves, structure = jax.tree.flatten(model)
        chosen = sorted(self._entries)
        shared, *own = jax.lax.split(changes, [self.shared, *(jnp.size(leaves[index]) for index in chosen)])
        for index, each in zip(chosen, own, strict=True):
            leaves[index] = self._entries[index].changed(leaves[index], shared, each)
        return jax.tree.unflatten(structure, leaves)
