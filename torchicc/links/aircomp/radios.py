"""The scale with which a receiver reads a sum that real radios have distorted."""

import torch
from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.aircomp import Precoding
from torchicc.hardware.chain import Chain
from torchicc.links.calibration import Transmitters


def antenna_power(
    design: Precoding, h: Tensor, noise_var: Tensor, coherence: Tensor | None = None
) -> Tensor:
    """A block's mean, `[..., N, 1]`, for `h [..., T or 1, N, K]` and `noise_var`.

    That is `[..., T or 1]`. The users are independent, unless their `coherence` is given. Those who
    are alike add in phase.
    """
    arriving = h * design.coefficients[..., None, :]
    signal = energy(arriving).sum(-1)
    if coherence is not None and h.shape[-1] > 1:
        correlation = (coherence - 1) / (h.shape[-1] - 1)
        signal = signal + correlation * (energy(arriving.sum(-1)) - signal)
    return (signal + noise_var[..., None]).mean(-2)[..., None]


def rescaled(
    design: Precoding,
    h: Tensor,
    noise_var: Tensor,
    transmitters: Transmitters,
    receive_chain: Chain,
    num_slots: int,
    unbiased: bool,
) -> Precoding:
    """`design` with the factor on each slot's beam that the radios call for.

    That is the best scale of the sum with the radios, over the best one without them. `h` holds
    the transmitters' gain at full power already. `mse` grows by what the radios cost.
    """
    tiny = torch.finfo(noise_var.dtype).tiny
    coefficients, beam = design.coefficients, design.beam
    users = transmitters.response(energy(coefficients))
    full_power = transmitters.power.clamp_min(tiny)
    power = antenna_power(design, h, noise_var)
    antennas = receive_chain.gaussian_response(h.new_empty(h.shape[-2], num_slots), power)
    rotation = transmitters.chain.mean_rotation(num_slots, h)
    rotation = rotation * receive_chain.mean_rotation(num_slots, h)

    # The weight of each user's value in the estimate, and that estimate's power.
    weights = (beam.conj()[..., None] * h).sum(-2) * coefficients
    noise = noise_var * energy(beam).sum(-1)
    ideal_sum, ideal_power = weights.sum(-1), energy(weights).sum(-1) + noise
    real_sum = (
        (weights * users.gain * full_power.rsqrt()).sum(-1) * antennas.gain.mean(-2) * rotation
    )
    # Antennas that turn apart add a user's signal partly in power.
    in_power = (energy(beam)[..., None] * energy(h)).sum(-2) * energy(coefficients)
    in_phase = receive_chain.row_correlation(num_slots, h)[:, None]
    user_power = in_phase * energy(weights) + (1 - in_phase) * in_power
    real_power = (user_power * users.power / full_power).sum(-1) + noise
    real_power = real_power * energy(antennas.gain).mean(-2)
    real_power = real_power + (energy(beam) * (power * antennas.distortion).mT).sum(-1)

    shrinkage = real_sum * ideal_sum.conj() / energy(ideal_sum).clamp_min(tiny)
    if unbiased:
        factor = shrinkage / energy(shrinkage).clamp_min(1e-12)
    else:
        factor = shrinkage * ideal_power / real_power.clamp_min(tiny)
    cost = energy(factor) * real_power - ideal_power
    cost = cost - 2 * (factor.conj() * real_sum - ideal_sum).real
    return Precoding(coefficients, factor[..., None] * beam, design.mse + cost.clamp_min(0))
