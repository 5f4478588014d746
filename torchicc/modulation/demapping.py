"""From received points to symbol logits and bit LLRs, log P(1)/P(0)."""

import math

import torch
from torch import Tensor, nn

from torchicc._core.checks import (
    as_tensor,
    batch_shape,
    check_entries,
    check_option,
    check_stage,
    check_variance,
    public,
)
from torchicc._core.tensors import (
    energy,
    has_values,
    logsumexp,
    real_dtype,
    resolution,
    settle_infinities,
)
from torchicc.execution import check_room
from torchicc.limits import TooLargeError
from torchicc.modulation.constellation import Constellation, label_bits
from torchicc.stage import Stage

METHODS = ("exact", "maxlog")
CERTAIN = 1e4  # larger prior LLRs, infinite ones too, are cut to this
_FAR = 1e8  # |y|² over the points' energy, beyond which y − x has lost the digits of x
_SPLIT = "pass fewer at a time, or use a smaller constellation"


def _check_real(name: str, values: object) -> Tensor:
    """Logits or LLRs, as floating-point numbers along a last axis."""
    values = as_tensor(name, values)
    if values.is_complex() or values.ndim == 0:
        raise TypeError(f"{name} must be real with a last axis, got {values!r:.40}")
    return values if values.is_floating_point() else values.to(torch.get_default_dtype())


@public
def bit_llr(logits: Tensor, *, method: str = "exact") -> Tensor:
    """Bit LLRs `[..., bits]` from symbol logits `[..., 2^bits]`.

    `exact` sums over the symbols that share a bit value; `maxlog` keeps the largest term.
    A logit of +inf makes its symbol certain, and −inf rules it out.
    """
    check_option("method", method, METHODS)
    logits = settle_infinities(_check_real("logits", logits))
    order = logits.shape[-1]
    if order < 2 or order & (order - 1):
        raise ValueError(f"logits must have shape [..., 2^bits], got {list(logits.shape)}")
    halves = label_bits(order, logits.device).T.argsort(stable=True).flatten()
    # With the symbols in front, the reduction runs along the batch in vector registers.
    grouped = logits.movedim(-1, 0).index_select(0, halves).unflatten(0, (-1, 2, order // 2))
    zero, one = (logsumexp(grouped, 2) if method == "exact" else grouped.amax(2)).unbind(1)
    return (one - zero).movedim(0, -1).contiguous()


@public
def symbol_logits(llr: Tensor) -> Tensor:
    """Log-probabilities `[..., 2^bits]` of the symbols, given independent bits `[..., bits]`."""
    llr = _check_real("llr", llr)
    if (bits := llr.shape[-1]) > 62:
        raise TooLargeError(f"llr must be [..., bits] for one symbol, got {bits} bits")
    entries = 2**bits * (3 * math.prod(llr.shape[:-1]) + 6 * bits)
    check_room(f"the logits of 2^{bits} points", entries, llr, _SPLIT)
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
    check_entries(prior, ~prior.isnan(), "prior must not hold NaN (an LLR of 0 says nothing)")
    return prior.to(like.real.dtype).clamp(-CERTAIN, CERTAIN)


def check_signal(name: str, value: object, *axes: str) -> Tensor:
    """Return `value` if it is a real or a complex tensor that ends in the named axes."""
    if not isinstance(value, Tensor) or real_dtype(value) not in (torch.float32, torch.float64):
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


def _floored(noise: Tensor, points: Tensor, dtype: torch.dtype) -> Tensor:
    """What divides |y − x|² in the log-likelihood, `[..., 1]`."""
    noise = noise if dtype.is_complex else 2 * noise
    return torch.maximum(noise, resolution(dtype) * energy(points.detach()).mean())[..., None]


def _in_range(y: Tensor, points: Tensor) -> bool:
    """Whether |y − x|² keeps its digits, and neither overflows nor underflows."""
    power = energy(points).mean()
    return bool(1e-24 < power < 1e24 and not (energy(y) > _FAR * power).any())


def _expanded_metric(y: Tensor, points: Tensor, noise_var: float | Tensor) -> Tensor:
    """The log-likelihood without the term in |y|², worked out in double precision."""
    wide, points = (x.to(torch.promote_types(x.dtype, torch.float64)) for x in (y, points))
    metric = 2 * (wide[..., None] * points.conj()).real - energy(points)
    metric = metric / _floored(check_variance("noise_var", noise_var, wide), points, y.dtype)
    return (metric - metric.detach().amax(-1, keepdim=True)).clamp_min(-1e30).to(y.real.dtype)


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
        self.constellation = check_stage("constellation", constellation, Constellation)
        self.method = check_option("method", method, METHODS)

    def logits(
        self, y: Tensor, noise_var: float | Tensor, *, prior: Tensor | None = None
    ) -> Tensor:
        """Posterior log-probabilities of the points, `[..., order]`."""
        noise = check_variance("noise_var", noise_var, check_signal("y", y))
        count = math.prod(batch_shape(y=y.shape, noise_var=noise.shape))
        points = points_for(self.constellation, y)
        entries = count * len(points) * (4 + 2 * self.constellation.num_bits)
        check_room(f"demapping to {len(points)} points", entries, y, _SPLIT)
        if has_values(y) and not _in_range(y.detach(), points.detach()):
            logits = _expanded_metric(y, points, noise_var)
        else:
            logits = -energy(y[..., None] - points) / _floored(noise, points, y.dtype)
        if prior is not None:
            logits = logits + symbol_logits(check_prior(prior, y, self.constellation.num_bits))
        return logits.log_softmax(-1)

    def forward(
        self, y: Tensor, noise_var: float | Tensor, *, prior: Tensor | None = None
    ) -> Tensor:
        return bit_llr(self.logits(y, noise_var, prior=prior), method=self.method)
