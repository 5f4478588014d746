"""Several clients' models, which are nested dicts and lists of arrays, entry by entry."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

Array = Tensor | np.ndarray | np.generic


class Entry(NamedTuple):
    """What each client has in one place: arrays of one shape and dtype, or equal plain values."""

    name: str
    values: list[object]


def flatten_models(models: Sequence[object], count: int) -> list[Entry]:
    """The entries of `count` models of one form, in the order of the first."""
    if isinstance(models, Mapping | str | nn.Module) or not hasattr(models, "__len__"):
        raise TypeError(f"models must be a list with one for each client, got {_kind(models)}")
    if len(models) != count:
        raise ValueError(
            f"models must be one for each of the link's {count} users, got {len(models)}"
        )
    return list(_entries(list(models), ""))


def _entries(nodes: list[object], name: str) -> Iterator[Entry]:
    first = nodes[0]
    place = name or "its model"
    if isinstance(first, nn.Module):
        raise TypeError(f"client 0 has a module as {place}; give its state_dict()")
    for client, node in enumerate(nodes):
        if _form(node) != _form(first):
            raise ValueError(
                f"client {client} has {_form(node)} as {place}, but client 0 has {_form(first)}"
            )
    if isinstance(first, Mapping):
        mappings = [node for node in nodes if isinstance(node, Mapping)]
        _check_keys(mappings, name)
        for key in first:
            yield from _entries([mapping[key] for mapping in mappings], f"{name}[{key!r}]")
    elif isinstance(first, list | tuple):
        sequences = [node for node in nodes if isinstance(node, list | tuple)]
        for index in range(len(first)):
            yield from _entries([sequence[index] for sequence in sequences], f"{name}[{index}]")
    else:
        _check_leaves(nodes, place)
        yield Entry(place, nodes)


def _form(node: object) -> str:
    """What all clients must agree on, in words."""
    if isinstance(node, Array):
        return f"{_kind(node)} of {node.dtype} {list(node.shape)}"
    if isinstance(node, Mapping):
        return "a dict"
    if isinstance(node, list | tuple):
        return f"a list of {len(node)}"
    return _kind(node)


def _kind(node: object) -> str:
    if isinstance(node, Tensor):
        return "a tensor"
    if isinstance(node, np.ndarray | np.generic):
        return "an array"
    return "None" if node is None else f"a {type(node).__name__}"


def _check_keys(mappings: Sequence[Mapping[object, object]], name: str) -> None:
    for client, mapping in enumerate(mappings):
        for key in mappings[0]:
            if key not in mapping:
                raise ValueError(f"client {client} lacks {name}[{key!r}], which client 0 has")
        for key in mapping:
            if key not in mappings[0]:
                raise ValueError(f"client {client} has {name}[{key!r}], which client 0 lacks")


def _check_leaves(nodes: list[object], place: str) -> None:
    for client, node in enumerate(nodes):
        if isinstance(node, Tensor):
            if node.layout != torch.strided or node.is_quantized:
                raise TypeError(
                    f"client {client} has a sparse or quantised tensor as {place}; make it dense"
                )
        elif isinstance(node, np.ndarray | np.generic):
            if node.dtype.kind not in "biufc":
                raise TypeError(f"client {client} has no numbers in {place}, but {node.dtype}")
        elif node != nodes[0]:
            raise ValueError(
                f"client {client} has {node!r:.40} as {place}, but client 0 has {nodes[0]!r:.40}; "
                "only tensors and arrays are averaged"
            )


def rebuild_model(template: object, leaves: Iterator[object]) -> object:
    """A model of the form of `template`, with these entries in the order of `flatten_models`."""
    if isinstance(template, Mapping):
        # A copy keeps the class, and the `_metadata` of a `state_dict`.
        model = copy.copy(template) if isinstance(template, dict) else {}
        for key, node in template.items():
            model[key] = rebuild_model(node, leaves)
        return model
    if not isinstance(template, list | tuple):
        return next(leaves)
    nodes = [rebuild_model(node, leaves) for node in template]
    make = getattr(type(template), "_make", type(template))  # a named tuple has `_make`
    return make(nodes)
