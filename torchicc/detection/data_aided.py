"""Channel estimation and detection in alternation, with soft symbols as further pilots."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from torchicc._core.checks import check_count
from torchicc.detection.estimators import (
    ChannelEstimate,
    Surrogate,
    as_given,
    error_as_noise,
    estimate_with_prior,
    interpolate,
    leave_one_out,
    regression,
    wiener_filter,
)
from torchicc.detection.pilot_observation import PilotObservation, check_prior_fits, observe_pilots
from torchicc.detection.priors import check_prior
from torchicc.parameters import Bounded
from torchicc.stage import Stage

Symbols = tuple[Tensor, Tensor]
"""The mean and the variance of what each user sent in each data slot, both `[..., K, T]`."""


class AidedEstimate(NamedTuple):
    """A `ChannelEstimate`, and what a detector should be given with it."""

    channel: Tensor
    error_var: Tensor
    problem: tuple[Tensor, Tensor, Tensor]
    """The arguments of one more call of `detect`."""


class Reestimate(NamedTuple):
    """The channel from the pilots and the soft symbols."""

    whole: ChannelEstimate
    others: ChannelEstimate
    """For each data slot, from all other slots."""
    surrogate: Surrogate | None
    """Of a channel prior, for the next estimate to start from."""


def reestimate(
    seen: PilotObservation,
    symbols: Symbols | None,
    prior: nn.Module | None = None,
    surrogate: Surrogate | None = None,
) -> Reestimate:
    """The LMMSE estimates, or those under a channel `prior`."""
    model = regression(seen) if symbols is None else regression(seen, *symbols)
    if prior is None:
        w = wiener_filter(model)
        whole = interpolate(model, w)
    else:
        whole, model, w, surrogate = estimate_with_prior(seen, model, prior, surrogate)
    if symbols is None:
        return Reestimate(whole, whole, surrogate)
    return Reestimate(whole, leave_one_out(model, w, whole, seen.pilots.shape[-1]), surrogate)


class DataAidedEstimator(Stage):
    """LMMSE estimation in alternation with any detector, whose soft symbols serve as pilots.

    Each slot is detected with the estimate from the pilots and the other slots. Given the
    correlation between slots, the estimate tracks the channel. `error_scale` is one number or
    `rounds` + 1 numbers, and the other settings are one number or `rounds`.

    Args:
        rounds: The number of new estimates after the first. With a code, 0 leaves one estimate
            from the decoder's symbols in each outer iteration, which is the cheapest form.
        damping: The weight of the new soft symbols, in [0, 1].
        symbol_scale: Multiplies the symbols' variances; above 1 it distrusts unsure slots.
        error_scale: Multiplies the estimate's error variance on its way to the detector.
        tied: Share each setting among the rounds.
        trainable: Whether the settings get gradients.
        prior: As for `LMMSEEstimator`. Every round uses it.
    """

    def __init__(
        self,
        rounds: int = 4,
        *,
        damping: float | Sequence[float] = 1.0,
        symbol_scale: float | Sequence[float] = 1.0,
        error_scale: float | Sequence[float] = 1.0,
        tied: bool = False,
        trainable: bool = True,
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.rounds = check_count("rounds", rounds, 0, 1000)
        setting = functools.partial(Bounded, size=rounds, tied=tied, trainable=trainable)
        self.damping = setting("damping", damping, high=1)
        self.symbol_scale = setting("symbol_scale", symbol_scale)
        self.error_scale = setting("error_scale", error_scale, size=rounds + 1)
        self.prior = check_prior("prior", prior)

    def forward(
        self,
        y: Tensor,
        pilots: Tensor,
        noise_var: float | Tensor,
        detect: Callable[[Tensor, Tensor, Tensor], Symbols],
        *,
        gain: float | Tensor = 1.0,
        correlation: Tensor | None = None,
        power: float | Tensor = 1.0,
        start: Symbols | None = None,
    ) -> AidedEstimate:
        """Estimate the gains, with the arguments of `LMMSEEstimator` and these.

        Args:
            detect: From `y [..., N, T]`, `h [..., T or 1, N, K]` and `noise_var [...]` to the
                mean and the variance of the symbols, both `[..., K, T]`.
            power: The mean energy of a symbol.
            start: Such symbols for the first estimate, for instance from a decoder.
        """
        seen = observe_pilots(y, pilots, noise_var, gain, correlation)
        check_prior_fits(seen)
        first, *scales = self.error_scale().to(seen.noise_var)
        whole, others, surrogate = reestimate(seen, start, self.prior)
        problem = error_as_noise(seen, others.channel, first * others.error_var, power)
        mean, variance = (0.0, power) if start is None else start
        settings = zip(self.damping(), self.symbol_scale(), scales, strict=True)
        for damping, symbol_scale, error_scale in settings:
            new_mean, new_variance = detect(*problem)
            mean = mean + damping * (new_mean - mean)
            variance = variance + damping * (new_variance - variance)
            symbols = mean, symbol_scale * variance
            whole, others, surrogate = reestimate(seen, symbols, self.prior, surrogate)
            problem = error_as_noise(seen, others.channel, error_scale * others.error_var, power)
        return AidedEstimate(*as_given(seen, whole), problem)
