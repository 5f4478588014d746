"""The weighted mean of whole models, through any link that computes sums."""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchicc._core.checks import as_tensor, check_count, takes_argument, uncompiled
from torchicc._core.models import Array, Entry, flatten_models, rebuild_model
from torchicc._core.tensors import has_values
from torchicc.links.aircomp import Computed
from torchicc.links.aircomp.votes import Voting
from torchicc.links.interface import check_one_snr
from torchicc.streams import seed_from, stream

Model = TypeVar("Model")

_PAYLOAD = 2**23  # entries of all clients in one `send`, which bound the memory
_EXACT_RANGE = 2**32  # of integers whose weighted mean double precision finds to the last digit


def aggregate(
    link: nn.Module,
    models: Sequence[Model],
    snr_db: float | Tensor,
    weights: Sequence[float] | Tensor | None = None,
    *,
    generator: torch.Generator | None = None,
    split: str = "test",
) -> Model:
    """The weighted mean of the clients' models, computed in the air, in the form of the first.

    Each tensor has its own scale, and each client's mean of it is taken off. The receiver is told
    those numbers without error, so every tensor's error is the same share of its spread. Integers
    and booleans are averaged off the air, and rounded. The result is differentiable where the
    link's `send` is.

    Args:
        link: A link of K users whose function is the sum or the mean.
        models: K `state_dict`s, dicts of gradients, or lists of tensors or of NumPy arrays.
        snr_db: As in the link's `send`.
        weights: One for each client, such as its number of samples. By default they are equal.
        split: The part of a recorded channel to draw from.

    >>> from torchicc.links import AirCompLink
    >>> clients = [{"w": torch.tensor([1.0, 2.0])}, {"w": torch.tensor([5.0, 10.0])}]
    >>> aggregate(AirCompLink(2, 4), clients, 80, weights=[3, 1])["w"].round().tolist()
    [2.0, 4.0]
    """
    summing = _SummingLink(link)
    entries = flatten_models(models, summing.num_users)
    shares = _shares(weights, summing.num_users)
    snr = check_one_snr(snr_db)

    means: list[object] = [entry.values[0] for entry in entries]
    layers: dict[int, _Layer] = {}
    for index, entry in enumerate(entries):
        if not isinstance(entry.values[0], Array):
            continue  # all clients have the same
        dtype = _dtype(entry.values[0])
        if dtype.is_floating_point or dtype.is_complex:
            layers[index] = _Layer(entry, shares)
        else:
            means[index] = _like(_exact_mean(entry, shares), entry.values[0])

    seed = seed_from(generator)
    capacity = max(_PAYLOAD // summing.num_users, 1)
    for step, pieces in enumerate(_payloads(list(layers.values()), capacity)):
        _send_pieces(summing, pieces, snr, stream(seed, "aggregate", step=step), split)
    for index, layer in layers.items():
        means[index] = layer.mean()
    return cast(Model, rebuild_model(models[0], iter(means)))


class _SummingLink:
    """A link's `send`, as the sum of the users' rows."""

    def __init__(self, link: nn.Module) -> None:
        self.link = link = uncompiled(link)
        # An override may hide its arguments behind *args, so those of its bases count too.
        methods = [vars(cls)["send"] for cls in type(link).__mro__ if "send" in vars(cls)]
        methods = [method for method in methods if takes_argument(method, "values")]
        if isinstance(link, Voting) or not methods:
            raise TypeError(
                "link must compute sums, as AirCompLink, AnalogLink and DigitalAirComp do; "
                f"got {type(link).__name__}"
            )
        self.takes_bits = takes_argument(methods[0], "bits")
        if getattr(link, "function_code", None) is not None and link.value_range is not None:
            raise ValueError(
                "this link's function code takes values in its value_range alone; for models, "
                "use an AirCompLink with no function, or with a code for sums of any size"
            )
        self.num_users = check_count("the link's num_users", link.num_users)
        self.factor = _factor_to_sum(getattr(link, "function", None), self.num_users)

    def __call__(self, rows: Tensor, snr: Tensor, generator: torch.Generator, split: str) -> Tensor:
        send = cast(Callable[..., Computed], self.link.send)
        payload = (None, rows) if self.takes_bits else (rows,)
        total = send(*payload, snr, generator=generator, split=split).function
        return self.factor * total


def _factor_to_sum(function: nn.Module | None, num_users: int) -> float:
    """1 for a link that computes the sum, and K for one that computes the mean."""
    if function is None:
        return 1.0
    probes = torch.randn(4, num_users, generator=stream(0, "probes"), device="cpu")
    try:
        results = function(probes).detach().reshape(len(probes), -1)
    except ValueError:  # outside its domain, which a sum does not have
        results = torch.full((len(probes), 1), math.nan)
    if results.shape[1] > 1:
        raise ValueError(
            "the link's function must be the sum or the mean alone, "
            f"but it has {results.shape[1]} results"
        )
    for factor in (1.0, float(num_users)):
        if torch.allclose(factor * results, probes.sum(1, keepdim=True), rtol=1e-3, atol=1e-3):
            return factor
    raise ValueError("the link's function must be the sum or the mean of all its users' values")


def _shares(weights: Sequence[float] | Tensor | None, num_users: int) -> Tensor:
    """The clients' weights `[K]` in double precision, divided by their sum."""
    if weights is None:
        return torch.full((num_users,), 1 / num_users, dtype=torch.float64, device="cpu")
    given = as_tensor("weights", weights)
    if given.shape != (num_users,) or given.is_complex():
        raise ValueError(
            f"weights must be {num_users} real numbers, one for each client; got "
            f"{given.dtype} {list(given.shape)}"
        )
    given = given.cpu().double()
    if not (given.isfinite().all() and (given >= 0).all() and given.any()):
        raise ValueError(f"weights must be finite, at least 0 and not all 0; got {given.tolist()}")
    return given / given.sum()


class _Layer:
    """One floating-point tensor of all clients, as a row of real entries for each."""

    def __init__(self, entry: Entry, shares: Tensor) -> None:
        self.arrays = cast(list[Array], entry.values)
        self.like = _real_entries(self.arrays[0], 0, 0)
        parts = 2 if _dtype(self.arrays[0]).is_complex else 1
        self.size = parts * math.prod(self.arrays[0].shape)
        self.name = entry.name
        self.pieces: list[Tensor] = []
        moments = [self._moments(client) for client in range(len(self.arrays))]
        deviations, self.offsets = torch.stack(moments).unbind(1)
        self.shares = shares.to(self.offsets.device)
        self.scale = (self.shares * deviations).amax()
        """Of the client who sends the most, so that no other exceeds unit power."""

    def _moments(self, client: int) -> Tensor:
        """A client's standard deviation and mean, in double precision."""
        if not self.size:
            return self.like.new_zeros(2, dtype=torch.float64)
        values = _real_entries(self.arrays[client], 0, self.size)
        moments = torch.stack(torch.std_mean(values, correction=0)).double()
        if has_values(moments) and not moments.isfinite().all():
            kind = "NaN" if values.isnan().any() else "an infinite or far too large value"
            raise ValueError(f"client {client} has {kind} in {self.name}")
        return moments

    def standardized(self, start: int, stop: int) -> Tensor:
        """What the clients send of these entries, `[K, stop − start]`."""
        rows = torch.stack([_real_entries(a, start, stop) for a in self.arrays])
        weighted = (rows - self.offsets.to(rows)[:, None]) * self.shares.to(rows)[:, None]
        return weighted / self.scale.to(rows)

    def mean(self) -> Array:
        """The weighted mean, from the `pieces` of the standardised sum that have arrived."""
        offset = (self.shares * self.offsets).sum().to(self.like.dtype)
        if self.pieces:
            total = torch.cat(self.pieces).to(self.like)
            self.pieces = []
            mean = torch.addcmul(offset, total, self.scale.to(total))
        else:  # nothing varies, so nothing was sent
            mean = offset.detach().repeat(self.size) + self._slope()
        if self.size > math.prod(self.arrays[0].shape):
            mean = torch.view_as_complex(mean.view(-1, 2))
        return _like(mean.view(self.arrays[0].shape), self.arrays[0])

    def _slope(self) -> Tensor | float:
        """Zero, with the gradient of the exact mean."""
        if not (self.offsets.requires_grad or self.shares.requires_grad):
            return 0.0
        rows = torch.stack([_real_entries(array, 0, self.size) for array in self.arrays])
        exact = self.shares.to(rows) @ rows
        return exact - exact.detach()


class _Piece(NamedTuple):
    layer: _Layer
    start: int
    stop: int


def _payloads(layers: list[_Layer], capacity: int) -> Iterator[list[_Piece]]:
    """The layers' entries in order, cut into payloads of one size with at most `capacity`."""
    layers = [layer for layer in layers if layer.scale.to(layer.like) > 0]
    total = sum(layer.size for layer in layers)
    if not total:
        return
    size = math.ceil(total / math.ceil(total / capacity))
    pieces: list[_Piece] = []
    room = size
    for layer in layers:
        start = 0
        while start < layer.size:
            stop = min(layer.size, start + room)
            pieces.append(_Piece(layer, start, stop))
            room -= stop - start
            start = stop
            if not room:
                yield pieces
                pieces, room = [], size
    if pieces:
        yield pieces


def _send_pieces(
    link: _SummingLink, pieces: list[_Piece], snr: Tensor, generator: torch.Generator, split: str
) -> None:
    """Send one payload, and hand each layer its piece of the sum.

    The entries are interleaved, or a small layer would lie in a single fade.
    """
    device = pieces[0].layer.like.device
    rows = torch.cat([p.layer.standardized(p.start, p.stop).to(device) for p in pieces], 1)
    order = torch.randperm(rows.shape[1], generator=generator, device="cpu").to(device)
    rows = rows.gather(1, order.expand_as(rows))
    shuffled = link(rows, snr, generator, split).to(device)
    total = torch.empty_like(shuffled).index_copy(0, order, shuffled)
    for piece, part in zip(pieces, total.split([p.stop - p.start for p in pieces]), strict=True):
        piece.layer.pieces.append(part)


def _real_entries(array: Array, start: int, stop: int) -> Tensor:
    """Some of the entries of `array` in at least single precision. A complex one counts as two.

    Only the rows that hold them are copied, whatever the strides are.
    """
    array = _with_an_axis(array)
    parts = 2 if _dtype(array).is_complex else 1
    row = max(parts * math.prod(array.shape[1:]), 1)
    first_row = start // row
    rows = _as_tensor(array[first_row : math.ceil(stop / row)])
    if rows.is_complex():
        rows = torch.view_as_real(rows.resolve_conj())
    entries = rows.reshape(-1)[start - first_row * row : stop - first_row * row]
    return entries.to(torch.promote_types(entries.dtype, torch.float32))


def _with_an_axis(array: Array) -> Tensor | np.ndarray:
    return torch.atleast_1d(array) if isinstance(array, Tensor) else np.atleast_1d(array)


def _as_tensor(array: Array) -> Tensor:
    return array if isinstance(array, Tensor) else as_tensor("an array", np.asarray(array))


def _like(mean: Tensor, template: Array) -> Array:
    """`mean` with the type and the dtype of `template`."""
    if isinstance(template, Tensor):
        return mean.to(template.device, template.dtype)
    array = mean.detach().cpu().numpy().astype(template.dtype, copy=False)
    return array if isinstance(template, np.ndarray) else array[()]


def _dtype(array: Array) -> torch.dtype:
    return _as_tensor(_with_an_axis(array)[:0]).dtype


def _exact_mean(entry: Entry, shares: Tensor) -> Tensor:
    """The weighted mean of integers, rounded to the nearest, whatever their size."""
    arrays = cast(list[Array], entry.values)
    base = _as_tensor(arrays[0]).cpu().long() // 2 * 2  # even, so that a half rounds to even
    excess = torch.zeros_like(base, dtype=torch.float64)
    for array, share in zip(arrays, shares.tolist(), strict=True):
        values = _as_tensor(array).cpu().long()
        if ((values.double() - base.double()).abs() > _EXACT_RANGE).any():
            return _mean_of_fractions(arrays, shares)
        excess += share * (values - base)
    return base + excess.round().long()


def _mean_of_fractions(arrays: list[Array], shares: Tensor) -> Tensor:
    fractions = [Fraction(share).limit_denominator(2**40) for share in shares.tolist()]
    columns = zip(*(_as_tensor(array).flatten().tolist() for array in arrays), strict=True)
    totals = (sum(f * value for f, value in zip(fractions, c, strict=True)) for c in columns)
    means = [round(total / sum(fractions)) for total in totals]
    return torch.tensor(means, dtype=torch.int64, device="cpu").view(arrays[0].shape)
