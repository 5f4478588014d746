"""The discrete link's values: rounded to M computing symbols, and added up from them."""

import math

import torch
from torch import Tensor

from torchicc._core.call import one_call, read_number
from torchicc._core.tensors import energy, one_hot, resolution
from torchicc.aircomp import Nomographic, Streams
from torchicc.execution import chunks
from torchicc.links.scoring import Outcome, score_function
from torchicc.streams import stream

_FITTED = 2**14  # values that stand for a longer tensor
_LLOYD_STEPS = 12


def nearest(values: Tensor, levels: Tensor) -> Tensor:
    """The index `[...]` of the entry of `levels [M]` that is nearest to each of `values [...]`."""
    largest = levels.detach().abs().amax().clamp_min(torch.finfo(levels.dtype).tiny)
    scale = largest.log2().neg().floor().exp2()  # a power of two, so that close levels stay apart
    flat, levels = values.detach().reshape(-1, 1) * scale, levels.detach() * scale
    parts = chunks(len(flat), len(levels), flat.device)
    indices = [energy(flat[part] - levels).min(-1).indices for part in parts]
    return torch.cat(indices).view(values.shape)


def soft_rounding(values: Tensor, levels: Tensor) -> Tensor:
    """Zeros `[..., M]` with the gradient of a softmax over the distances to the levels."""
    spread = energy(levels - levels.mean()).mean()
    weights = (-energy(values[..., None] - levels) / spread).softmax(-1)
    return weights - weights.detach()


def lloyd_scale(values: Tensor, levels: Tensor, scale: Tensor) -> Tensor:
    """From a first `scale` of the levels to one of locally least squared rounding error."""
    for _ in range(_LLOYD_STEPS):
        chosen = levels[nearest(values, scale * levels)]
        match = (values * chosen.conj()).real.sum()
        scale = torch.where(match > 0, match / energy(chosen).sum().clamp_min(1e-300), scale)
    return scale


def candidate_levels(values: Tensor, alphabet: Tensor) -> list[Tensor]:
    """What the M symbols could stand for: the alphabet, and it and its centred form, scaled."""
    wide = torch.promote_types(values.dtype, torch.float64)
    values, plain = values.flatten().cpu().to(wide), alphabet.cpu().to(wide)
    candidates = [plain]
    for levels in (plain, plain - plain.mean()):
        by_peak = values.abs().max() / levels.abs().max()
        by_power = (energy(values).mean() / energy(levels).mean()).sqrt()
        candidates += [lloyd_scale(values, levels, start) * levels for start in (by_peak, by_power)]
    return [levels.to(alphabet) for levels in candidates]


@one_call  # so that values outside the function's domain raise here
def round_features(function: Nomographic, values: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """For `values [n, K]`, the symbols whose ψ is nearest to theirs, and the squared error."""
    wanted = function.pre(values)  # [n, K, D]
    offered = function.pre(levels[:, None].expand(-1, values.shape[1]))  # [M, K, D]
    unit = wanted.abs().amax().clamp_min(torch.finfo(wanted.dtype).tiny ** 0.75)
    best = [
        energy((wanted[part, None] - offered) / unit).sum(-1).min(1)
        for part in chunks(len(wanted), offered.numel(), wanted.device)
    ]
    return torch.cat([b.indices for b in best]), torch.stack([b.values.sum() for b in best]).sum()


@torch.no_grad()
def fit_levels(streams: Streams, values: Tensor, alphabet: Tensor) -> tuple[Tensor, Tensor]:
    """The levels `[M, K]` that carry `values [n, K]` with least error, and their symbols `[n, K]`.

    Each stream has one scale. Real values see the real parts of a complex alphabet.
    """
    if alphabet.is_complex() and not values.is_complex():
        alphabet = alphabet.real * (alphabet.real.abs() > 1e-6)
    levels = alphabet[:, None].repeat(1, values.shape[1])
    symbols = torch.zeros_like(values, dtype=torch.int64)
    if not len(values):
        return levels, symbols
    for function, users in zip(streams.functions, streams.users, strict=True):
        stream_values = values[:, users]
        rows = torch.randperm(len(values), generator=stream(0, "levels"), device="cpu")
        sample = stream_values[rows[: _FITTED // len(users) + 1]]
        best, least_error = alphabet, math.inf
        for candidate in candidate_levels(sample, alphabet):
            try:
                _, error = round_features(function, sample, candidate)
            except ValueError:  # the levels leave the function's domain
                continue
            if error < least_error:
                best, least_error = candidate, float(error)
        levels[:, users] = best[:, None]
        symbols[:, users], _ = round_features(function, stream_values, best)
    return levels, symbols


def terms_of(function: Streams, levels: Tensor) -> Tensor:
    """What each user's symbol adds to each stream's sums, `[K, S, Q, D]`.

    The symbols stand for `levels [S]` or `[S, K]`.
    """
    features = function.pre(levels.view(len(levels), -1).expand(-1, len(function.assignment)))
    members = function.membership(features)  # [Q, K], for the features [S, K, D]
    return members.T[:, None, :, None] * features.transpose(0, 1)[:, :, None]


def add_up(weights: Tensor, terms: Tensor) -> Tensor:
    """Σ over users and symbols of `weights [..., K, S]` times `terms [K, S, Q, D]`."""
    dtype = torch.promote_types(weights.dtype, terms.dtype)
    return torch.tensordot(weights.to(dtype), terms.to(dtype), 2)


def _largest_miss(function: Streams, terms: Tensor) -> float:
    """The largest squared error that one user's symbol can cause, the others at their mean."""
    mean = terms.mean(1, keepdim=True)
    results = function.post(mean.sum(0) + terms - mean).detach()  # [K, S, F]
    largest = energy(results[:, None] - results[:, :, None]).mean(-1).max()
    return 0.0 if largest.is_meta else read_number(largest)


def score_estimate(
    function: Streams, terms: Tensor, estimate: Tensor, computing: Tensor, training: bool
) -> Outcome:
    """`mse` of `estimate [B, F]` against the function of the symbols `computing [B, K]`."""
    exact = function.post(add_up(one_hot(computing, terms.shape[1]), terms))
    miss = _largest_miss(function, terms.detach())
    if not math.isfinite(miss):
        floats = estimate.real.dtype
        raise ValueError(
            f"the squared error of the function overflows {floats}; narrow value_range"
        )
    floor = (energy(exact.detach()).mean(-1) + min(miss, 1.0)) * resolution(exact.dtype) ** 2
    return score_function(estimate, exact, training, miss=miss, floor=floor)
