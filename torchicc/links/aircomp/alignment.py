"""From a precoded fading channel to the aligned one that a function code expects."""

import math

import torch
from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.aircomp import Precoding

_LOST = 1e-12  # a mean |weight|² below which nobody is heard


def aligned(
    design: Precoding, h: Tensor, noise_var: Tensor, error_var: Tensor, max_phase_deg: float
) -> Precoding:
    """`design`, scaled so that the users' mean weight in mᴴy is 1, with the effective noise.

    User k arrives with the weight a_k = mᴴh_k·b_k, turned by a phase error θ. For independent
    symbols of unit power, mᴴy − Σ x_k then has the variance that is returned as `mse`:

        (Σ |a_k − ā|² + K·|ā|²·(1 − μ²) + |m|²·(σ² + Σ e_k·|b_k|²)) / |μ·ā|²,   μ = E[cos θ].

    Args:
        h: The known gains, `[..., T or 1, N, K]`.
        noise_var: σ², `[..., 1]`.
        error_var: e, the variance of the error in each user's gains, `[K]`.
    """
    coefficients, beam, _ = design
    weights = (beam.conj()[..., None] * h).sum(-2) * coefficients
    mean = weights.mean(-1)
    coherence = 1.0
    if max_phase_deg:
        angle = math.radians(max_phase_deg)
        coherence = math.sin(angle) / angle
    misalignment = energy(weights - mean[..., None]).sum(-1)
    phase_error = weights.shape[-1] * (1 - coherence**2) * energy(mean)
    leak = (error_var * energy(coefficients)).sum(-1)
    noise = energy(beam).sum(-1) * (noise_var + leak)
    # A precoder shrinks its beam in strong noise, so only the ratio of the two tells what is lost.
    signal = coherence**2 * energy(mean)
    disturbance = misalignment + phase_error + noise
    is_heard = signal > (_LOST * disturbance).clamp_min(torch.finfo(signal.dtype).tiny ** 0.5)
    signal = signal.where(is_heard, 1.0)
    factor = is_heard * coherence * mean / signal
    effective_noise = (disturbance / signal).where(is_heard, 1 / _LOST)
    return Precoding(coefficients, factor[..., None] * beam, effective_noise)
