"""Channel priors: what is known of one user's vector of gains, as a rule that denoises it."""

from typing import NamedTuple, Protocol, cast, runtime_checkable

import torch
from torch import Tensor, nn

from torchicc._core.checks import (
    as_tensor,
    batch_shape,
    check_call,
    check_count,
    check_finite,
    check_stage,
    check_variance,
    takes_argument,
)
from torchicc._core.tensors import energy
from torchicc.channels import Channel
from torchicc.channels.training_vectors import training_vectors
from torchicc.execution import exportable
from torchicc.modulation.demapping import check_signal
from torchicc.parameters import Bounded
from torchicc.stage import Stage
from torchicc.streams import default_stream, normal, seed_from, stream

NUM_VECTORS = 16384
_LEAST_NOISE = 1e-15
_TRIAL_NOISE = (1.0, 0.1)  # the variances at which settings are compared
_TRIAL_LOOKS = 1024  # at each of them


@exportable
class Denoised(NamedTuple):
    """What a prior makes of a noisy look."""

    mean: Tensor
    """`[..., N]`."""
    error_var: Tensor
    """The variance of an entry's error, averaged over the antennas, `[...]`."""


class PriorFit(NamedTuple):
    """What a prior's `fit` has to say."""

    summary: str
    remark: str | None = None
    """Why the result deserves doubt, if it does."""


@runtime_checkable
class Fittable(Protocol):
    """A prior that learns from vectors `[M, N]`."""

    def fit(self, vectors: Tensor) -> object: ...


class ChannelPrior(Stage):
    """The base of our priors, for vectors whose gains have a mean power of 1.

    An estimator divides each look by the root of its user's mean gain, so one prior serves strong
    and weak users. Its `gain` cannot then differ between the antennas. It exchanges means and
    variances with the prior by expectation propagation, which is exact for orthogonal pilots on a
    constant channel. With fewer pilots than users it takes two passes, in which the prior also
    tells users apart by their directions. On a channel that changes, there is one look for each
    eigenvector of the slots' correlation, and our priors take them together.

    A prior cannot remove what leaks into a look from a stronger user or from the user's other
    looks, so the estimator moves towards independent gains as far as such a leak dominates. A data
    slot is left out of its own estimate only through the prior's mean gain, and still has a say in
    which components or beams are chosen.
    """

    def forward(
        self, look: Tensor, noise_var: float | Tensor, *, jointly: bool = False
    ) -> Denoised:
        """Estimate h from `look [..., N]` = h + w, with w white and of the variance `noise_var`.

        Args:
            noise_var: A float or `[...]`.
            jointly: Whether the looks along the last batch axis are at independent fades of one
                user, whose directions of arrival they share.
        """
        look = check_finite("look", check_signal("look", look, "N"))
        noise = check_variance("noise_var", noise_var, look).clamp_min(_LEAST_NOISE)
        batch = batch_shape(look=look.shape[:-1], noise_var=noise.shape)
        antennas = look.shape[-1]
        fades = batch[-1] if jointly and batch else 1
        looks = look.expand(*batch, antennas).reshape(-1, fades, antennas)
        mean, error_var = self.denoise(looks, noise.expand(batch).reshape(-1, fades, 1))
        return Denoised(mean.reshape(*batch, antennas), error_var.reshape(batch))

    def denoise(self, looks: Tensor, noise_var: Tensor) -> Denoised:
        """The same for L joint `looks [B, L, N]`, with both variances as `[B, L, 1]`."""
        raise TypeError(f"{type(self).__name__} must implement denoise(looks, noise_var)")


class IndependentPrior(ChannelPrior):
    """Independent Gaussian gains, which is what an estimator assumes without a prior.

    >>> IndependentPrior()(torch.tensor([2.0, 4.0]), 1.0)
    Denoised(mean=tensor([1., 2.]), error_var=tensor(0.5000))
    """

    def denoise(self, looks: Tensor, noise_var: Tensor) -> Denoised:
        return Denoised(looks / (1 + noise_var), noise_var / (1 + noise_var))


def check_prior(name: str, prior: nn.Module | None) -> nn.Module | None:
    """Return `prior` if it is None, or a module that can be called as a prior."""
    if prior is not None:
        check_call(name, check_stage(name, prior, nn.Module), "look", "noise_var")
    return prior


def apply_prior(prior: nn.Module, looks: Tensor, noise_var: Tensor) -> Denoised:
    """Call any prior on the joint `looks [B, L, N]`, with both variances as `[B, L, 1]`."""
    if takes_argument(prior, "jointly"):
        result = prior(looks, noise_var[..., 0], jointly=True)
    else:
        result = prior(looks.flatten(0, 1), noise_var.flatten())
    fields = result if isinstance(result, tuple) else ()
    sizes = [field.numel() for field in fields if isinstance(field, Tensor)]
    allowed = [looks.numel(), noise_var.numel()], [looks.numel(), looks.numel()]
    if sizes not in allowed or fields[0].shape[-1] != looks.shape[-1] or fields[1].is_complex():
        raise ValueError(
            "a prior must return (mean, error_var) for a look [B, N], with a mean [B, N] and a "
            f"real error_var [B] or [B, N]; got {result!r:.60}"
        )
    mean = check_finite("a prior's mean", fields[0]).reshape(looks.shape)
    error_var = check_variance("a prior's error_var", fields[1], looks)
    if error_var.numel() == noise_var.numel():
        return Denoised(mean, error_var.reshape(noise_var.shape))
    return Denoised(mean, error_var.reshape(looks.shape).mean(-1, keepdim=True))


def check_vectors(vectors: object) -> Tensor:
    """The vectors `[M, N]` that are not all zero, scaled together to a mean power of 1."""
    x = as_tensor("vectors", vectors).detach()
    if x.ndim != 2:
        raise ValueError(f"vectors must be [M, N], with one user in each row; got {list(x.shape)}")
    wide = check_finite("vectors", x.to(torch.promote_types(x.dtype, torch.float64)))
    wide = wide[(wide != 0).any(1)]
    if not len(wide):
        raise ValueError("vectors must hold a gain that is not zero")
    wide = wide / wide.abs().max()
    return (wide * energy(wide).mean().rsqrt()).to(torch.promote_types(x.dtype, torch.float32))


class Trial(NamedTuple):
    """Noisy looks at known vectors, on which a fit compares its candidates."""

    vectors: Tensor  # [M, N]
    looks: Tensor  # at each vector in turn, several times over, [B, 1, N]
    noise_var: Tensor  # [B, 1, 1]

    def scores(self, mean: Tensor) -> Tensor:
        """The mean log error of each vector, `[M]`, so that weak and strong ones count alike."""
        error = energy(mean.view(-1, *self.vectors.shape) - self.vectors).mean(-1)
        return error.clamp_min(_LEAST_NOISE).log().mean(0)


def make_trial(vectors: Tensor) -> Trial:
    """Looks at evenly spaced ones of the `vectors`, with the same noise in every call."""
    vectors = vectors[:: max(1, len(vectors) // _TRIAL_LOOKS)]
    repeats = max(1, _TRIAL_LOOKS // len(vectors))
    clean = vectors.repeat(repeats * len(_TRIAL_NOISE), 1)[:, None]
    levels = vectors.real.new_tensor(_TRIAL_NOISE)
    noise_var = levels.repeat_interleave(repeats * len(vectors))[:, None, None]
    noise = normal(clean.shape, clean, generator=stream(0, "trial"), real=not clean.is_complex())
    return Trial(vectors, clean + noise_var.sqrt() * noise, noise_var)


def set_value(setting: Bounded, value: float) -> None:
    """Give a learnable setting the value that a fit has chosen."""
    chosen = Bounded("value", value, low=setting.low, high=setting.high)
    setting.load_state_dict(chosen.state_dict())


def fittable_prior(link: nn.Module) -> nn.Module | None:
    """The prior of the link's estimator, if it has one with a method `fit`."""
    prior = getattr(getattr(link, "estimator", None), "prior", None)
    if isinstance(prior, nn.Module) and isinstance(prior, Fittable):
        return prior
    return None


def link_vectors(link: nn.Module, count: int, generator: torch.Generator) -> Tensor:
    """The `training_vectors` of a link with pilots."""
    channel = check_stage("link.channel", link.channel, Channel)
    slots = check_count("num_pilots", link.num_pilots) + check_count("num_slots", link.num_slots)
    antennas = check_count("num_antennas", link.num_antennas)
    shape = slots, antennas, check_count("num_users", link.num_users)
    with default_stream(seed_from(generator), "prior"):  # for whatever draws without a generator
        return training_vectors(channel, shape, check_count("count", count), generator)


def fit_to(prior: nn.Module, vectors: Tensor) -> PriorFit:
    """Call the method `fit` of any prior."""
    with default_stream(0, "prior"):
        result = cast(Fittable, prior).fit(vectors)
    if isinstance(result, PriorFit):
        return result
    return PriorFit(f"{type(prior).__name__} from {len(vectors)} vectors")


def fit_prior(
    link: nn.Module, *, count: int = NUM_VECTORS, generator: torch.Generator | None = None
) -> PriorFit:
    """Fit the prior of `link.estimator` on the training split of `link.channel`.

    The link's chains and the channel that its receiver assumes play no part. A file's subcarriers
    or slots are no new users, so a file with few positions gets a warning.

    Args:
        count: About how many vectors to fit on. A smaller file gives those that it has.
        generator: For the draws. By default they are the same in every call.
    """
    prior = fittable_prior(link)
    if prior is None:
        raise ValueError(
            "the link's estimator has no prior with a method fit; build the link with, for "
            "example, estimator=LMMSEEstimator(prior=MixturePrior(num_antennas))"
        )
    if generator is None:
        generator = stream(0, "prior")
    return fit_to(prior, link_vectors(link, count, generator))
