"""A mixture of zero-mean Gaussians: its conditional mean, and its fit by expectation maximisation.

A component's covariance has R eigenvalues of its own and one floor for all other directions
(Tipping and Bishop, 1999), which bounds both the cost of a look and the vectors that a fit needs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.tensors import as_complex, energy, one_hot, real_matrix
from torchicc.detection.priors import Denoised
from torchicc.execution import chunks
from torchicc.streams import integers, normal, stream

NUM_LEVELS = 32
_LEAST_VARIANCE = 1e-5
_EM_NOISE = 0.1  # EM assigns the vectors as if under this noise, so faint directions do not decide
_PSEUDO_COUNT = 0.5  # vectors' worth of the overall covariance in that of each component
_TURNED_VECTORS = 8192  # to which a smaller set is repeated, if each copy is turned


class Mixture(NamedTuple):
    """h = √s·g, where s is one of the `levels`, and g is from one of C Gaussians."""

    directions: Tensor  # orthonormal in each component, [R, C, N]
    variances: Tensor  # along them, [R, C]
    floors: Tensor  # along all others, [C]
    logits: Tensor  # of the components' weights, [C]
    levels: Tensor  # equally likely, [NUM_LEVELS]


class _Components(NamedTuple):
    """What each component makes of joint looks `[B, L, N]`."""

    weights: Tensor  # their posterior probabilities, [B, 1, C]
    projections: Tensor  # real and imaginary parts, [B, L, 2, R, C]
    power: Tensor  # of the projections, [B, L, R, C]
    noise_share: Tensor  # σ²/(variance + σ²), [B, L, R, C]
    floor_share: Tensor  # the same for the floor, [B, L, C]


def _planes(mixture: Mixture) -> Tensor:
    """The real `[2N, 2·R·C]` that projects [Re h, Im h] on all directions."""
    return real_matrix(mixture.directions.flatten(0, 1).conj()).T


def _components(mixture: Mixture, planes: Tensor, looks: Tensor, noise_var: Tensor) -> _Components:
    rank, count, antennas = mixture.directions.shape
    degrees = 1.0 if looks.is_complex() else 0.5  # of freedom in an entry, halved
    total = energy(looks).sum(-1, keepdim=True)

    # The user's level follows from the looks' power alone.
    spread = mixture.levels + noise_var
    evidence = -degrees * (antennas * spread.log() + total / spread).sum(1, keepdim=True)
    level = (_probabilities(evidence) * mixture.levels.log()).sum(-1, keepdim=True).exp()
    noise = noise_var / level

    z = as_complex(looks)
    projections = (torch.cat((z.real, z.imag), -1) @ planes).unflatten(-1, (2, rank, count))
    real, imag = projections.unbind(-3)
    power = torch.addcmul(real.square(), imag, imag)
    noise_share = noise[..., None] / (mixture.variances + noise[..., None])
    floor_share = noise / (mixture.floors + noise)
    distance = (noise_share * power).sum(-2) + floor_share * (total - power.sum(-2))
    volume = noise_share.log().sum(-2) + (antennas - rank) * floor_share.log()
    likelihood = degrees * (volume - distance / noise_var).sum(1, keepdim=True)
    weights = _probabilities(mixture.logits + likelihood)
    return _Components(weights, projections, power, noise_share, floor_share)


def _probabilities(logits: Tensor) -> Tensor:
    """A softmax that yields no denormal numbers, which are slow."""
    return (logits - logits.detach().amax(-1, keepdim=True)).clamp_min(-30).softmax(-1)


def conditional_mean(mixture: Mixture, looks: Tensor, noise_var: Tensor) -> Denoised:
    """E[h | looks] and its error, for joint `looks [B, L, N]` and `noise_var [B, L, 1]`."""
    planes = _planes(mixture)
    parts = chunks(len(looks), looks.shape[1] * planes.shape[1], looks.device)
    results = [_conditional_mean(mixture, planes, looks[part], noise_var[part]) for part in parts]
    return Denoised(*map(torch.cat, zip(*results, strict=True)))


def _conditional_mean(
    mixture: Mixture, planes: Tensor, looks: Tensor, noise_var: Tensor
) -> Denoised:
    """It estimates the noise and subtracts that, which stays exact at a high SNR."""
    antennas = looks.shape[-1]
    weights, projections, power, share, floor = _components(mixture, planes, looks, noise_var)
    excess = weights[..., None, :] * (share - floor[..., None, :])
    mean_floor = (weights * floor).sum(-1, keepdim=True)
    real, imag = ((excess[..., None, :, :] * projections).flatten(-3) @ planes.T).chunk(2, -1)
    noise = mean_floor * looks + (torch.complex(real, imag) if looks.is_complex() else real)

    # The error is that within the components, plus the spread between their estimates.
    within = noise_var * (1 - mean_floor - excess.sum((-2, -1))[..., None] / antennas)
    own_energy = (excess * (share + floor[..., None, :]) * power).sum((-2, -1)) / antennas
    own_energy = own_energy + (weights * floor.square()).sum(-1) * energy(looks).mean(-1)
    between = (own_energy - energy(noise).mean(-1))[..., None]
    return Denoised(looks - noise, (within + between).clamp_min(0))


def shrunk_covariance(vectors: Tensor) -> Tensor:
    """The sample covariance, drawn towards the identity as far as its own error calls for.

    The rule is that of Ledoit and Wolf (2004).
    """
    count, antennas = vectors.shape
    x = vectors.to(torch.promote_types(vectors.dtype, torch.float64))
    sample = x.T @ x.conj() / count
    white = energy(x).mean() * torch.eye(antennas, dtype=x.dtype, device=x.device)
    error = (energy(x).sum(1).square().mean() - energy(sample).sum()) / max(count - 1, 1)
    share = (error / energy(sample - white).sum().clamp_min(1e-30)).clamp(1 / count, 1)
    return (sample + share * (white - sample)).to(vectors.dtype)


def _from_covariances(covariances: Tensor, counts: Tensor, rank: int, levels: Tensor) -> Mixture:
    variances, directions = torch.linalg.eigh(covariances)
    variances = variances.clamp_min(_LEAST_VARIANCE)
    floors = torch.ones_like(counts)  # which has no effect at full rank
    if rank < variances.shape[1]:
        floors = variances[:, :-rank].mean(1)
    strongest = as_complex(directions[..., -rank:]).permute(2, 0, 1)
    logits = (counts + 0.1).log().log_softmax(0)
    return Mixture(strongest, variances[:, -rank:].T.contiguous(), floors, logits, levels)


def one_gaussian(vectors: Tensor) -> Mixture:
    """The Gaussian with the `shrunk_covariance` of `vectors [M, N]`."""
    levels = vectors.real.new_ones(NUM_LEVELS)
    return _from_covariances(shrunk_covariance(vectors)[None], levels[:1], vectors.shape[1], levels)


class Design(NamedTuple):
    """Which mixture to fit."""

    components: int
    rank: int
    turn: float = 0.0
    """The deviation, in beamwidths, of the random angles by which each step turns the vectors."""
    rows: int = 1
    """Of the array, for those turns."""


def _turned(vectors: Tensor, design: Design, generator: torch.Generator) -> Tensor:
    """The vectors of users at slightly other angles, half of them with their paths' phases negated.

    That presumes a regular array.
    """
    if not design.turn:
        return vectors
    x = vectors.repeat(max(1, _TURNED_VECTORS // len(vectors)), 1)
    mirrored = integers(2, (len(x), 1), x, generator=generator).bool()
    x = torch.where(mirrored, x.flip(1).conj(), x)
    columns = x.shape[1] // design.rows
    index = torch.arange(x.shape[1], device=x.device)
    position = torch.stack((index // columns / design.rows, index % columns / columns))
    shift = design.turn * normal((len(x), 2), x, generator=generator, real=True)
    return x * torch.exp(2j * math.pi * (shift @ position.to(shift)))


def expectation_maximization(vectors: Tensor, design: Design, steps: int) -> Mixture:
    """Fit the levels to the powers of `vectors [M, N]`, and the components to their directions."""
    generator = stream(0, "mixture")
    power = energy(vectors).mean(1).clamp_min(1e-20)
    quantiles = (torch.arange(NUM_LEVELS, device=power.device) + 0.5) / NUM_LEVELS
    levels = power.sort().values[(quantiles * len(power)).long()]
    unit = vectors * power.rsqrt()[:, None]
    overall = shrunk_covariance(unit)

    # Each component begins with the vectors that are closest to a random one.
    x = _turned(unit, design, generator)
    seeds = torch.randperm(len(x), generator=generator, device="cpu")[: design.components]
    nearest = energy(x @ x[seeds].mH).argmax(1)
    weights = one_hot(nearest, design.components).to(power)
    pseudo_count = _PSEUDO_COUNT * len(x) / len(unit)

    def maximize(x: Tensor, weights: Tensor) -> Mixture:
        covariances = []
        for weight in weights.T.contiguous():
            members = (weight > 0.01).nonzero()[:, 0]
            scatter = (x[members].T * weight[members]) @ x[members].conj()
            total = weight[members].sum() + pseudo_count
            covariances.append((scatter + pseudo_count * overall) / total)
        unit_level = torch.ones_like(levels)
        return _from_covariances(torch.stack(covariances), weights.sum(0), design.rank, unit_level)

    mixture = maximize(x, weights)
    for _ in range(steps if design.components > 1 else 0):
        x = _turned(unit, design, generator)
        mixture = maximize(x, _responsibilities(mixture, x))
    return mixture._replace(levels=levels)


def _responsibilities(mixture: Mixture, vectors: Tensor) -> Tensor:
    """The probability `[M, C]` that each vector is from each component."""
    planes = _planes(mixture)
    noise_var = planes.new_full((1, 1, 1), _EM_NOISE)
    parts = chunks(len(vectors), planes.shape[1], vectors.device)
    weights = [_components(mixture, planes, vectors[p, None], noise_var).weights for p in parts]
    return torch.cat(weights)[:, 0]
