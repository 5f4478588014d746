"""Linear channel estimation: least squares (LS) and linear minimum mean squared error (LMMSE).

Each antenna sees z = A·g + w, where w and the coefficients g of `slot_basis` are white. The small
systems of equations are solved in double precision, since few pilots make them nearly singular.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.tensors import energy, has_values
from torchicc.detection.pilot_observation import (
    PilotObservation,
    check_prior_fits,
    floored_noise,
    observe_pilots,
    slot_basis,
)
from torchicc.detection.priors import apply_prior, check_prior
from torchicc.execution import check_room, exportable
from torchicc.stage import Stage

_LEAST_EXPLAINED = 1e-4  # of a coefficient's variance; a fainter look tells nothing
_LEAST_PRECISION = 0.1  # of a surrogate, whose exact precision can be negative
_SEPARATING_PASSES = 2  # through a prior, where users outnumber the slots that are known


@exportable
class ChannelEstimate(NamedTuple):
    """The gains of the data slots: `[..., N, K]`, or `[..., T, N, K]` given a `correlation`."""

    channel: Tensor
    """The estimate."""
    error_var: Tensor
    """The variance of each entry's error."""


class Regression(NamedTuple):
    """z = A·g + w over L slots, for n groups of antennas that share their prior."""

    z: Tensor  # [..., n, N/n, L]
    a: Tensor  # [..., n, L, K, r]
    deviation: Tensor  # of each gain, [..., 1, n, K]
    basis: Tensor  # of the data slots, [T or 1, r]
    pilot_basis: Tensor  # [P or 1, r]


def regression(
    seen: PilotObservation, mean: Tensor | None = None, variance: Tensor | None = None
) -> Regression:
    """The model of the pilot slots, and of the data slots if their symbols `[..., K, T]` are given.

    What is unknown of a symbol counts as noise, so a slot has the variance σ² + Σ_k gain·variance.
    """
    basis, count = slot_basis(seen), seen.pilots.shape[-1]
    gain, x = seen.gain.double(), seen.pilots.to(basis.dtype)
    noise = floored_noise(seen, basis)[..., None, None]
    if mean is not None and variance is not None:
        x = torch.cat((x.expand(*mean.shape[:-1], -1), mean.to(x.dtype)), -1)
        noise = noise + gain @ torch.nn.functional.pad(variance.double(), (count, 0))
    slots, weight, deviation = x.shape[-1], noise.rsqrt(), gain.clamp_min(1e-300).sqrt()
    entries = 16 * gain.numel() * basis.shape[1] * (seen.y.shape[-1] + basis.shape[1])
    check_room("the channel estimator", entries, gain, "pass fewer blocks, slots or users")
    a = (weight[..., None] * deviation[..., None, :]) * x.mT[..., None, :, :]
    z = (seen.y[..., :slots] * weight).unflatten(-2, (gain.shape[-2], -1))
    data = basis if seen.correlation is None else basis[count:]
    return Regression(
        z, a[..., None] * basis[:slots, None], deviation[..., None, :, :], data, basis[:count]
    )


def wiener_filter(model: Regression) -> Tensor:
    """W = (AᴴA + I)⁻¹Aᴴ, `[..., n, K, r, L]`, solved in the smaller of its two dimensions."""
    a = model.a.flatten(-2)
    identity = torch.eye(min(a.shape[-2:]), dtype=a.dtype, device=a.device)
    if a.shape[-1] <= a.shape[-2]:
        w = torch.linalg.inv_ex(a.mH @ a + identity)[0] @ a.mH
    else:
        w = a.mH @ torch.linalg.inv_ex(a @ a.mH + identity)[0]
    return w.unflatten(-2, model.a.shape[-2:])


def coefficients(model: Regression, w: Tensor) -> Tensor:
    """ĝ = W·z, `[..., n, N/n, K·r]`."""
    return model.z @ w.flatten(-3, -2).mT


def interpolate(model: Regression, w: Tensor) -> ChannelEstimate:
    """The posterior of each data slot's gains, `[..., T or 1, N or n, K]`."""
    g = coefficients(model, w).flatten(-3, -2).unflatten(-1, w.shape[-3:-1])
    mean = torch.einsum("...nkj,tj->...tnk", g, model.basis)
    explained = torch.einsum("...nkil,...nlkj->...nkij", w, model.a)
    known = ((model.basis @ explained) * model.basis.conj()).real.sum(-1).movedim(-1, -3)
    variance = (energy(model.basis).sum(-1)[:, None, None] - known).clamp_min(0)
    return ChannelEstimate(model.deviation * mean, model.deviation.square() * variance)


def leave_one_out(
    model: Regression, w: Tensor, whole: ChannelEstimate, count: int
) -> ChannelEstimate:
    """For each data slot, the estimate from the `count` pilots and the other data slots.

    A detector that is given `whole` would find its own decisions confirmed.
    """
    a, own = model.a[..., count:, :, :], w[..., count:].movedim(-1, -3)  # [..., n, T, K, r]
    slack = (1 - (a * own).real.sum((-2, -1))).clamp_min(1e-14)  # 1 − the slot's leverage
    residual = model.z[..., count:] - coefficients(model, w) @ a.flatten(-2).mT
    surprise = (residual / slack[..., None, :]).flatten(-3, -2).mT  # [..., T, N]
    pull = model.deviation * (own * model.basis[:, None]).sum(-1).transpose(-3, -2)
    return ChannelEstimate(
        whole.channel - pull * surprise[..., None],
        whole.error_var + energy(pull) / slack.mT[..., None],
    )


class Surrogate(NamedTuple):
    """The white Gaussian that stands for a channel prior in the regression: g = mean + scale·g'."""

    mean: Tensor  # [..., 1, N, K·r]
    scale: Tensor  # [..., 1, 1, K·r]


def standardized(model: Regression, surrogate: Surrogate | None) -> Regression:
    """The regression on the white g'."""
    if surrogate is None:
        return model
    a = model.a.flatten(-2)
    z = model.z - surrogate.mean @ a.mT
    return model._replace(z=z, a=(a * surrogate.scale).view_as(model.a))


def _doubt(model: Regression, look_filter: Tensor, look_var: Tensor) -> Tensor:
    """The share `[..., 1, 1, K·r]` with which independent gains stand in for a prior.

    A prior takes a look's error as white. But it would take a stronger user who leaks through
    `look_filter [..., 1, K·r, L]` for this one, and the user's other fades share its directions.
    """
    users, fades = model.a.shape[-2:]
    leak = energy(look_filter @ model.a.flatten(-2))
    index = torch.arange(users * fades, device=leak.device)
    same_user = index[:, None] // fades == index // fades
    from_users = (leak * ~same_user).sum(-1)[..., None, :]
    from_fades = (leak * (same_user & (index[:, None] != index))).sum(-1)[..., None, :]
    return torch.maximum(1 - 1 / from_users.clamp_min(1), (from_fades / look_var).clamp_max(1))


def match_prior(
    model: Regression, prior: nn.Module, previous: Surrogate | None, dtype: torch.dtype
) -> Surrogate:
    """A step of expectation propagation between the regression and `prior`, which runs in `dtype`.

    The regression gives an unbiased look at each coefficient's vector over the antennas. The result
    is the Gaussian that makes the same mean and variance of that look as `prior` does.
    """
    white = standardized(model, previous)
    w = wiener_filter(white)
    explained = (w.flatten(-3, -2).mT * white.a.flatten(-2)).real.sum(-2, keepdim=True)
    explained = explained.clamp(_LEAST_EXPLAINED, 1 - 1e-15)
    look = coefficients(white, w) / explained
    look_var = 1 / explained - 1
    look_filter = w.flatten(-3, -2) / explained.mT
    if previous is not None:
        look_filter = previous.scale.mT * look_filter
        look = previous.mean + previous.scale * look
        look_var = previous.scale.square() * look_var

    antennas, fades = look.shape[-2], model.a.shape[-1]
    looks = look.mT.to(dtype).reshape(-1, fades, antennas)
    noise_var = look_var.reshape(-1, fades, 1).to(looks.real.dtype)
    denoised = apply_prior(prior, looks, noise_var)
    mean = denoised.mean.reshape(look.mT.shape).mT.to(look.dtype)
    error_var = denoised.error_var.reshape(look_var.shape).to(look_var.dtype)

    doubt = _doubt(model, look_filter, look_var)
    mean = (1 - doubt) * mean + doubt / (1 + look_var) * look
    error_var = error_var + doubt * (look_var / (1 + look_var) - error_var)

    precision = 1 / error_var.clamp_min(1e-6 * look_var.clamp_max(1)) - 1 / look_var
    precision = precision.clamp_min(_LEAST_PRECISION)
    return Surrogate(mean + (mean - look) / (precision * look_var), precision.rsqrt())


class PriorEstimate(NamedTuple):
    """An estimate under a channel prior, and what `leave_one_out` needs for it."""

    whole: ChannelEstimate
    centered: Regression
    """With the surrogate's mean taken off the samples."""
    w: Tensor
    surrogate: Surrogate


def estimate_with_prior(
    seen: PilotObservation, model: Regression, prior: nn.Module, start: Surrogate | None = None
) -> PriorEstimate:
    """`interpolate` under a channel prior. `start` is from an earlier estimate of these blocks."""
    if seen.gain.shape[-2] > 1:
        raise ValueError(
            "with a prior, gain must be a number, [K] or [..., 1, K]; the prior itself holds what "
            "differs between the antennas"
        )
    slots, users, fades = model.a.shape[-3:]
    surrogate = match_prior(model, prior, start, seen.y.dtype)
    if slots < users:
        for _ in range(_SEPARATING_PASSES - 1):
            surrogate = match_prior(model, prior, surrogate, seen.y.dtype)

    white = standardized(model, surrogate)
    w = wiener_filter(white)
    g = surrogate.mean + surrogate.scale * coefficients(white, w)
    mean = torch.einsum(
        "...nkj,tj->...tnk", g[..., 0, :, :].unflatten(-1, (users, fades)), model.basis
    )
    scale = surrogate.scale[..., 0, :].unflatten(-1, (users, fades))  # [..., 1, K, r]
    basis = scale[..., None, :] * model.basis  # [..., 1, K, T or 1, r]
    explained = torch.einsum("...nkil,...nlkj->...nkij", w, white.a)
    variance = energy(basis).sum(-1) - ((basis @ explained) * basis.conj()).real.sum(-1)
    variance = variance.movedim(-1, -3).clamp_min(0)
    whole = ChannelEstimate(model.deviation * mean, model.deviation.square() * variance)
    return PriorEstimate(whole, model._replace(z=white.z), scale[..., None] * w, surrogate)


def hold(model: Regression, w: Tensor) -> ChannelEstimate:
    """One estimate w·z for all data slots, `w [..., n, K, L]`, with its error in each of them."""
    mean = (model.z @ w.mT).flatten(-3, -2)[..., None, :, :]
    response = torch.einsum("...nkl,...nlmj->...nkmj", w, model.a)
    own = response.diagonal(dim1=-3, dim2=-2).mT  # [..., n, K, r]
    drift = energy(model.basis[:, None, None] - own[..., None, :, :, :]).sum(-1)
    # A subtraction would leave its rounding, times a prior gain that may be far too large.
    is_other = 1 - torch.eye(response.shape[-2], dtype=drift.dtype, device=drift.device)
    rest = (energy(response).sum(-1) * is_other).sum(-1) + energy(w).sum(-1)
    variance = (drift + rest[..., None, :, :]).clamp_min(0)
    return ChannelEstimate(model.deviation * mean, model.deviation.square() * variance)


def as_given(seen: PilotObservation, estimate: ChannelEstimate) -> ChannelEstimate:
    """In the precision of `y`, with every antenna, and with slots only if the gains change."""
    fields = estimate.channel.to(seen.y.dtype), estimate.error_var.to(seen.noise_var.dtype)
    both = torch.broadcast_tensors(*fields)
    return ChannelEstimate(*(x[..., 0, :, :] if seen.correlation is None else x for x in both))


def error_as_noise(
    seen: PilotObservation, h: Tensor, error_var: Tensor, power: float | Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`y [..., N, T]`, `h [..., T or 1, N, K]` and `noise_var [...]` for a detector.

    Symbols of mean energy `power` leak through the estimate's error. Slots and antennas are
    weighted so that all have the same noise.
    """
    noise = (seen.noise_var[..., None, None] + (error_var * power).sum(-1)).to(seen.noise_var)
    noise = noise.clamp_min(torch.finfo(noise.dtype).tiny)
    level = noise.mean((-2, -1), keepdim=True)
    weight = (level / noise).sqrt()
    return seen.data * weight.mT, h.to(seen.y.dtype) * weight[..., None], level[..., 0, 0]


class LMMSEEstimator(Stage):
    """The linear MMSE estimate of the channel from the pilots, for any number of them.

    For block fading it is Ĥ = Y·Xᴴ(X·Xᴴ + noise_var·gain⁻¹)⁻¹. Given the correlation between
    slots, it interpolates between the pilots and predicts beyond them (Wiener filtering).

    Args:
        hold: Estimate the mean gain of the pilot slots, and keep it for all data slots.
        prior: What is known of a user's vector over the antennas, such as a `MixturePrior`. Any
            module from `look [B, N]` and `noise_var [B]` to `(mean, error_var)` will do. By default
            the gains are independent.

    >>> out = LMMSEEstimator()(torch.tensor([[1.0, 3.0]]), torch.ones(1, 2), 2.0)
    >>> out.channel, out.error_var
    (tensor([[1.]]), tensor([[0.5000]]))
    """

    def __init__(self, *, hold: bool = False, prior: nn.Module | None = None) -> None:
        super().__init__()
        self.hold = hold
        self.prior = check_prior("prior", prior)
        if hold and prior is not None:
            raise ValueError("hold does not combine with a prior; leave one of them out")

    def forward(
        self,
        y: Tensor,
        pilots: Tensor,
        noise_var: float | Tensor,
        *,
        gain: float | Tensor = 1.0,
        correlation: Tensor | None = None,
    ) -> ChannelEstimate:
        """Estimate the gains. Batch dimensions broadcast.

        Args:
            y: `[..., N, P + T]`, the pilots first. T may be 0.
            pilots: What the users sent, `[K, P]` or `[..., K, P]`.
            noise_var: A float or `[...]`. Zero is allowed.
            gain: The prior variance of each gain: a float, `[K]` or `[..., N or 1, K]`.
            correlation: E[h_t·conj(h_s)]/E|h|² in the order of `y`, `[P + T, P + T]`. It passes
                no gradient. By default the channel is constant.
        """
        seen = observe_pilots(y, pilots, noise_var, gain, correlation)
        check_prior_fits(seen)
        model = regression(seen)
        if self.prior is not None:
            return as_given(seen, estimate_with_prior(seen, model, self.prior).whole)
        w = wiener_filter(model)
        if self.hold:
            return as_given(seen, hold(model, model.pilot_basis.mean(0) @ w))
        return as_given(seen, interpolate(model, w))


class LSEstimator(Stage):
    """The least-squares estimate Ĥ = Y·Xᴴ(X·Xᴴ)⁻¹, which needs at least as many pilots as users.

    It is called like `LMMSEEstimator`. It uses no prior, so it holds its estimate over the block.
    `gain` and `correlation` add the channel's drift to the error variance.
    """

    def check_pilots(self, num_users: int, num_pilots: int) -> None:
        """Refuse fewer pilots than unknowns."""
        if num_pilots < num_users:
            raise ValueError(
                f"LSEstimator needs a pilot for each of the {num_users} users, got {num_pilots}; "
                "raise num_pilots, or use LMMSEEstimator"
            )

    def forward(
        self,
        y: Tensor,
        pilots: Tensor,
        noise_var: float | Tensor,
        *,
        gain: float | Tensor = 1.0,
        correlation: Tensor | None = None,
    ) -> ChannelEstimate:
        seen = observe_pilots(y, pilots, noise_var, gain, correlation)
        self.check_pilots(*seen.pilots.shape[-2:])
        if seen.correlation is not None:  # the drift is a share of the prior's gain
            check_prior_fits(seen)
        model = regression(seen)
        x = seen.pilots.to(model.a.dtype)
        if (
            has_values(x)
            and (torch.linalg.matrix_rank(seen.pilots.detach()) < seen.num_users).any()
        ):
            raise ValueError("pilots must be linearly independent; or use LMMSEEstimator")
        inverse = (
            torch.linalg.inv_ex(x.conj() @ x.mT)[0][..., None, :, :] @ x.conj()[..., None, :, :]
        )
        unit = floored_noise(seen, slot_basis(seen)).sqrt()[..., None, None, None]
        return as_given(seen, hold(model, unit * inverse / model.deviation[..., 0, :, :, None]))
