"""From received points to symbol logits and bit LLRs, log P(1)/P(0)."""

import torch
from torch import Tensor, nn

from torchicc.checks import batch_shape, check_option, check_variance
from torchicc.logdomain import logsumexp
from torchicc.modulation.constellation import Constellation, label_bits
from torchicc.planes import energy, resolution
from torchicc.stage import Stage

METHODS = ("exact", "maxlog")
CERTAIN = 1e4  # larger prior LLRs, infinite ones too, are cut to this


def bit_llr(logits: Tensor, *, method: str = "exact") -> Tensor:
    """Bit LLRs `[..., bits]` from symbol logits `[..., 2^bits]`.

    `exact` sums over the symbols that share a bit value; `maxlog` keeps the largest term.
    """
    check_option("method", method, METHODS)
    order = logits.shape[-1]
    if order < 2 or order & (order - 1):
        raise ValueError(f"logits must have shape [..., 2^bits], got {list(logits.shape)}")
    halves = label_bits(order, logits.device).T.argsort(stable=True).flatten()
    # With the symbols in front, the reduction runs along the batch in vector registers.
    grouped = logits.movedim(-1, 0).index_select(0, halves).unflatten(0, (-1, 2, order // 2))
    zero, one = (logsumexp(grouped, 2) if method == "exact" else grouped.amax(2)).unbind(1)
    return (one - zero).movedim(0, -1).contiguous()


def symbol_logits(llr: Tensor) -> Tensor:
    """Log-probabilities `[..., 2^bits]` of the symbols, given independent bits `[..., bits]`."""
    ones = label_bits(2 ** llr.shape[-1], llr.device).T.to(llr.dtype)
    llr = llr.clamp(-CERTAIN, CERTAIN)
    return nn.functional.logsigmoid(llr) @ ones + nn.functional.logsigmoid(-llr) @ (1 - ones)


def check_prior(prior: Tensor, like: Tensor, *shape: int) -> Tensor:
    """Return prior LLRs `[..., *shape]`, finite and with the precision of `like`."""
    if not isinstance(prior, Tensor) or prior.is_complex():
        raise TypeError(f"prior must be a real tensor of LLRs, got {prior!r:.40}")
    if prior.shape[-len(shape) :] != shape:
        expected = ", ".join(map(str, shape))
        raise ValueError(f"prior must have shape [..., {expected}], got {list(prior.shape)}")
    return prior.to(like.real.dtype).clamp(-CERTAIN, CERTAIN)


def check_signal(name: str, value: object, *axes: str) -> Tensor:
    """Return `value` if it is a real or a complex tensor that ends in the named axes."""
    if not isinstance(value, Tensor) or value.real.dtype not in (torch.float32, torch.float64):
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(
            f"{name} must be a complex or real tensor in single or double precision, got {found}"
        )
    if value.ndim < len(axes) or 0 in value.shape[value.ndim - len(axes) :]:
        raise ValueError(
            f"{name} must have shape [..., {', '.join(axes)}], got {list(value.shape)}"
        )
    return value


def points_for(constellation: Constellation, y: Tensor) -> Tensor:
    """The points with the dtype of `y`. A real `y` is a real channel, which needs real points."""
    points = constellation.points_like(y)
    if not (y.is_complex() or constellation.is_real):
        raise TypeError(
            "y must be a complex tensor, since the constellation is complex; for a real channel "
            "use a real constellation, such as qam(2) or pam(4)"
        )
    return points if y.is_complex() else points.real


class Demapper(Stage):
    """Posterior bit LLRs of y = x + w, where log p(y | x) = −|y − x|² / noise_var + constant.

    Called with `y [...]`, `noise_var` (a float or `[...]`) and optional prior LLRs
    `[..., bits]`, it returns `[..., bits]`. A real `y` is a real channel: `noise_var` is then
    the variance of a real sample, and log p(y | x) = −(y − x)² / (2·noise_var) + constant.

    >>> from torchicc.modulation import qam
    >>> Demapper(qam(4))(torch.tensor(1 - 1j) / 2**0.5, 0.5).round()
    tensor([-4.,  4.])
    """

    def __init__(self, constellation: Constellation, *, method: str = "exact") -> None:
        super().__init__()
        self.constellation = constellation
        self.method = check_option("method", method, METHODS)

    def logits(
        self, y: Tensor, noise_var: float | Tensor, *, prior: Tensor | None = None
    ) -> Tensor:
        """Posterior log-probabilities of the points, `[..., order]`."""
        noise = check_variance("noise_var", noise_var, check_signal("y", y))
        batch_shape(y=y.shape, noise_var=noise.shape)
        points = points_for(self.constellation, y)
        noise = noise if y.is_complex() else 2 * noise
        noise = torch.maximum(noise, resolution(y.dtype) * energy(points.detach()).mean())
        logits = -energy(y[..., None] - points) / noise[..., None]
        if prior is not None:
            logits = logits + symbol_logits(check_prior(prior, y, self.constellation.num_bits))
        return logits.log_softmax(-1)

    def forward(
        self, y: Tensor, noise_var: float | Tensor, *, prior: Tensor | None = None
    ) -> Tensor:
        return bit_llr(self.logits(y, noise_var, prior=prior), method=self.method)
