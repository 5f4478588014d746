"""Joint estimation of the channel and the symbols by bilinear Gaussian belief propagation."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import batch_shape, check_count, check_numbers, check_stage
from torchicc._core.overrides import inherits
from torchicc._core.tensors import as_complex, real_matrix, to_planes
from torchicc.detection.bilinear_messages import (
    BilinearGraph,
    Gaussian,
    fused_belief,
    unroll,
)
from torchicc.detection.denoisers import Belief, BlockDenoiser, Denoiser
from torchicc.detection.estimators import regression
from torchicc.detection.outputs import conclude
from torchicc.detection.pilot_observation import (
    PilotObservation,
    check_prior_fits,
    floored_noise,
    observe_pilots,
    slot_basis,
)
from torchicc.detection.problem import (
    axis_denoiser,
    block_denoiser,
    check_table,
    flatten,
    unflatten,
)
from torchicc.execution import Accelerated, check_room, chunks, exportable, real_graphs_only
from torchicc.modulation import Constellation, bit_llr
from torchicc.modulation.demapping import check_prior, points_for
from torchicc.parameters import Bounded, schedule


@exportable
class JointDetection(NamedTuple):
    """The posterior of the symbols and of the channel."""

    llr: Tensor
    """log P(1)/P(0) of each data bit, `[..., K, T, bits]`."""
    channel: Tensor
    """`[..., N, K]`, or `[..., T, N, K]` given a `correlation`."""
    error_var: Tensor
    """The variance of each gain's error, as the algorithm believes it."""
    logits: Tensor
    """Log-probabilities of the data symbols, `[..., K, T, V]`."""
    computing_logits: Tensor
    """Log-probabilities of the computing symbols, `[..., K, S]`. Without them S is 1."""
    extrinsic: Tensor
    """`llr` without the prior LLRs, for a decoder."""


class BilinearGaBP(Accelerated):
    """Unrolled Gaussian belief propagation on Y = H·X + W, with both H and the data unknown.

    An iteration cancels the other users, denoises the symbols, cancels again and estimates the
    gains, at a cost of O(N·K·(T + K²)). The last one stops at the belief about the symbols. So
    `interference_scale` and `belief_scale` are one number or `iterations` numbers, and the other
    settings one number or `iterations` − 1.

    For each antenna, user and slot, the gain has a mean ĥ and a variance ψ, and the symbol a mean
    x̂ and a variance ν. Cancelling leaves user k with a sample and a variance of

        ỹ[k] = y − Σ_{j≠k} ĥ[j]·x̂[j],
        ξ[k] = noise_var + Σ_{j≠k} (|ĥ[j]|²·ν[j] + ψ[j]·(|x̂[j]|² + ν[j])).

    The symbol's update adds ψ[k] times the symbols' mean energy to ξ[k]. The gain's update adds
    ν[k] times the user's mean gain. Given the correlation between slots, the gains are tracked.
    If that has full rank, as under `TimeVarying`, only short blocks are affordable.

    Args:
        constellation: May be left out of a detector that only serves `block`.
        damping: The weight of a symbol's new mean, in [0, 2].
        variance_damping: The same for its variance, in [0, 1]; `damping`, up to 1, by default.
        channel_damping: The weight of a gain's new mean, in [0, 2]; `damping` by default.
        channel_variance_damping: The same for its variance; `channel_damping` by default.
        interference_scale: Multiplies the variance that the other users leave.
        belief_scale: Multiplies the beliefs about the symbols; below 1 it tempers them.
        channel_scale: Multiplies what the data slots say about the gains.
        tied: Share each setting among the iterations.
        trainable: Whether the settings get gradients.
    """

    def __init__(
        self,
        constellation: Constellation | None = None,
        iterations: int = 12,
        *,
        damping: float | Sequence[float] = 0.7,
        variance_damping: float | Sequence[float] | None = None,
        channel_damping: float | Sequence[float] | None = None,
        channel_variance_damping: float | Sequence[float] | None = None,
        interference_scale: float | Sequence[float] = 1.0,
        belief_scale: float | Sequence[float] = 1.0,
        channel_scale: float | Sequence[float] = 1.0,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        if constellation is not None:
            check_stage("constellation", constellation, Constellation)
        self.constellation, self.iterations = constellation, check_count("iterations", iterations)
        channel_damping = damping if channel_damping is None else channel_damping
        setting = functools.partial(Bounded, size=iterations - 1, tied=tied, trainable=trainable)
        self.damping = setting("damping", damping, high=2)
        self.variance_damping = setting("variance_damping", _or(variance_damping, damping), high=1)
        self.channel_damping = setting("channel_damping", channel_damping, high=2)
        self.channel_variance_damping = setting(
            "channel_variance_damping", _or(channel_variance_damping, channel_damping), high=1
        )
        self.interference_scale = setting("interference_scale", interference_scale, size=iterations)
        self.belief_scale = setting("belief_scale", belief_scale, size=iterations)
        self.channel_scale = setting("channel_scale", channel_scale)

    def settings(self) -> Tensor:
        """The seven settings of each iteration, `[iterations, 7]`, in the constructor's order."""
        symbols = self.damping, self.variance_damping
        gains = self.channel_damping, self.channel_variance_damping
        scales = self.interference_scale, self.belief_scale, self.channel_scale
        return schedule(self.iterations, *symbols, *gains, *scales)

    @real_graphs_only
    def forward(
        self,
        y: Tensor,
        pilots: Tensor,
        noise_var: float | Tensor,
        *,
        gain: float | Tensor = 1.0,
        correlation: Tensor | None = None,
        prior: Tensor | None = None,
    ) -> JointDetection:
        """Detect T symbols per user, and estimate the channel. Batch dimensions broadcast.

        Args:
            y: `[..., N, P + T]`, the pilots first.
            pilots: `[K, P]`, on the scale of the constellation.
            noise_var: A float or `[...]`. Zero is allowed.
            gain: The prior variance of each gain: a float, `[K]` or `[..., N or 1, K]`.
            correlation: E[h_t·conj(h_s)]/E|h|² in the order of `y`, `[P + T, P + T]`. By default
                the channel is constant. The cost grows with the cube of its rank.
            prior: LLRs of the data bits, `[..., K, T, bits]`.
        """
        if self.constellation is None:
            raise ValueError("this detector was built without a constellation; give it one")
        seen = observe_pilots(y, pilots, noise_var, gain, correlation)
        points = points_for(self.constellation, seen.y).view(1, 1, 1, -1)
        square = self.constellation.separable and not points.requires_grad
        return self._detect(seen, points, prior, square)

    @real_graphs_only
    def block(
        self,
        y: Tensor,
        pilots: Tensor,
        noise_var: float | Tensor,
        points: Tensor,
        *,
        gain: float | Tensor = 1.0,
        correlation: Tensor | None = None,
        prior: Tensor | None = None,
    ) -> JointDetection:
        """The same for users who also hold a computing symbol, with `points` as in `GaBP.block`."""
        seen = observe_pilots(y, pilots, noise_var, gain, correlation)
        points = check_table(points, seen.y, seen.num_users, seen.data.shape[-1])
        return self._detect(seen, points, prior, False)

    def _detect(
        self, seen: PilotObservation, points: Tensor, prior: Tensor | None, separable: bool
    ) -> JointDetection:
        users, slots = seen.num_users, seen.data.shape[-1]
        width = int(points.shape[-1]).bit_length()
        if not slots:
            raise ValueError("y must hold a data slot after the pilots; or use LMMSEEstimator")
        check_prior_fits(seen)
        shapes = {"y": seen.noise_var.shape, "points": points.shape[:-4]}
        if prior is not None:
            prior = check_prior(prior, seen.y, users, slots, width - 1)
            shapes["prior"] = prior.shape[:-3]
        batch, points = batch_shape(**shapes), as_complex(points)
        flat = seen._replace(
            y=flatten(seen.y, batch, 2),
            pilots=flatten(seen.pilots, batch, 2),
            noise_var=flatten(seen.noise_var, batch, 0),
            gain=flatten(seen.gain, batch, 2),
        )
        flat_prior = None if prior is None else flatten(prior, batch, 3)
        points = points[None] if points.ndim == 4 else flatten(points, batch, 4)
        table = block_denoiser(points, flat_prior, False)
        denoiser = axis_denoiser(points.flatten(), flat_prior) if separable else table
        logits, computing, h, error = (
            unflatten(field, batch) for field in self.posterior(flat, denoiser, table)
        )
        h = h if seen.y.is_complex() else h.real
        if seen.correlation is None:
            h, error = h[..., 0, :, :], error[..., 0, :, :]
        llr = bit_llr(logits)
        return JointDetection(
            llr, h, error, logits, computing, llr if prior is None else llr - prior
        )

    def posterior(
        self, seen: PilotObservation, denoiser: Denoiser, table: BlockDenoiser
    ) -> list[Tensor]:
        """For B blocks, the logits `[B, K, T, V]` and `[B, K, S]`, and the gains' two moments."""
        (count, antennas, slots), users = seen.data.shape, seen.num_users
        unknowns = 2 * users * slot_basis(seen).shape[1]
        footprint = antennas * max(users * slots * denoiser.width, 2 * unknowns**2)
        cure = "use fewer users, antennas, slots or points, or DataAidedEstimator"
        entries = 16 * (footprint + users * slots * table.width)
        check_room(f"one block of {users} users in BilinearGaBP", entries, seen.y, cure)
        if self._fuses(seen, table):
            return list(self.solve(seen, denoiser, table))
        parts = []
        for chunk in chunks(count, footprint // 2, seen.y.device):
            y, pilots, noise, gain = (field[chunk] for field in seen[:4])
            part = PilotObservation(y, pilots, noise, gain, seen.correlation)
            parts.append(self.solve(part, denoiser.part(chunk), table.part(chunk)))
        return [torch.cat(pieces) for pieces in zip(*parts, strict=True)]

    def solve(
        self, seen: PilotObservation, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, ...]:
        """`posterior` for one chunk, which is scaled to a mean gain of 1."""
        unit = seen.gain.detach().mean((1, 2), keepdim=True)
        unit = torch.where(unit > 0, unit, 1.0)
        y, noise, gain = seen.y * unit.rsqrt(), seen.noise_var / unit[:, 0, 0], seen.gain / unit
        frame = make_frame(seen._replace(y=y, noise_var=noise, gain=gain.clamp_min(1e-20)), table)
        if self._fuses(seen, table):
            beliefs, node = fused_belief(frame, denoiser, self.settings())
            _, data, computing, *_ = conclude(beliefs, table)
        else:
            belief, node = self.belief(frame, denoiser)
            data, computing = table.posterior(belief)
            data, computing = data.permute(3, 1, 2, 0), computing.permute(2, 1, 0)
        h = torch.complex(*node.mean).permute(3, 2, 0, 1) * unit.sqrt()[..., None]
        error = node.variance.permute(3, 2, 0, 1) * unit[..., None]
        return data, computing, h, error

    def belief(self, frame: BilinearGraph, denoiser: Denoiser) -> tuple[Belief, Gaussian]:
        """What the block says about each symbol, without its prior, and the gains' posterior."""
        return unroll(frame, denoiser, self.settings(), self.iterate)

    def _fuses(self, seen: PilotObservation, table: BlockDenoiser) -> bool:
        """Block fading has a kernel. A subclass that changes the algorithm does not get it."""
        return (
            seen.correlation is None
            and inherits(self, BilinearGaBP, ("solve", "belief", "iterate"))
            and self.takes_kernel(*seen[:4], table.points, table.prior, adjoint=True)
        )


def make_frame(seen: PilotObservation, table: BlockDenoiser) -> BilinearGraph:
    """The planes of B blocks, with the prior and the pilots as I + AᴴA and Aᴴz in real form."""
    model = regression(seen)
    rank = model.a.shape[-1]
    a = real_matrix(as_complex(model.a).transpose(-3, -2))  # [B, n, K, 2P, 2r]
    a, z = a.transpose(-3, -2).flatten(-2), as_complex(model.z)
    identity = torch.eye(2 * rank * seen.num_users, dtype=a.dtype, device=a.device)
    return BilinearGraph(
        to_planes(as_complex(seen.data), 1, 2, 0)[:, :, None],
        floored_noise(seen, slot_basis(seen)).to(seen.noise_var.dtype),
        seen.gain.permute(1, 2, 0)[:, :, None].contiguous(),
        table.points.square().sum(0).mean((0, 1))[None],
        real_matrix(as_complex(model.basis)[:, None]),
        identity + a.mT @ a,
        (torch.cat((z.real, z.imag), -1) @ a).flatten(1, 2),
        2 if seen.y.is_complex() else 1,
    )


def _or(
    given: float | Sequence[float] | None, damping: float | Sequence[float]
) -> float | Sequence[float]:
    """The damping of a variance: `given`, or else that of the mean, up to 1."""
    return (
        [min(value, 1.0) for value in check_numbers("damping", damping)] if given is None else given
    )
