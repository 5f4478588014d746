"""Losses that are computed when they are first read, for a link whose soft output is costly."""

import functools
from collections import UserDict
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import register_pytree_node

Losses = dict[str, Tensor]


def defer_losses(link: nn.Module, compute: Callable[[], Losses]) -> Losses:
    """What `compute` would give now, as a mapping that calls it only once it is read."""
    grad_enabled = torch.is_grad_enabled()
    weights = [weight.detach().clone() for weight in link.parameters()]

    def compute_later() -> Losses:
        if not _has_weights(link, weights):
            raise ValueError(
                "the link's weights have changed since it gave this outcome; in eval mode its "
                "losses are computed when first read, so read them before training goes on"
            )
        with torch.set_grad_enabled(grad_enabled):
            return compute()

    return cast(Losses, _DeferredLosses.of(compute_later))


def _has_weights(link: nn.Module, weights: list[Tensor]) -> bool:
    pairs = zip(link.parameters(), weights, strict=True)
    return all(torch.equal(now.to(before), before) for now, before in pairs)


class _DeferredLosses(UserDict[str, Tensor]):
    """A dictionary whose `data` is filled at first use. It is copied and saved as a plain one."""

    _compute: Callable[[], Losses]

    @classmethod
    def of(cls, compute: Callable[[], Losses]) -> "_DeferredLosses":
        losses = cls.__new__(cls)  # the constructor would set `data`
        losses._compute = compute
        return losses

    @functools.cached_property
    def data(self) -> Losses:  # type: ignore[override]
        return self._compute()

    def __repr__(self) -> str:
        return repr(self.data) if "data" in vars(self) else "<computed when read>"

    def __copy__(self) -> Losses:  # type: ignore[override]
        return dict(self)

    def __reduce__(self) -> tuple[type, tuple[Losses]]:
        return dict, (self.data,)


register_pytree_node(
    _DeferredLosses,
    flatten_fn=lambda losses: (list(losses.values()), list(losses)),
    unflatten_fn=lambda values, names: dict(zip(names, values, strict=True)),
)
