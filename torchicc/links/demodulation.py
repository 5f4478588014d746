"""Any module `(y, h, noise_var) -> llr` in the place of a `Detector`."""

import inspect
from typing import Any

import torch
from torch import Tensor

from torchicc.checks import batch_shape, has_values
from torchicc.detection import Detection, Detector
from torchicc.modulation import Constellation, symbol_logits
from torchicc.planes import energy
from torchicc.stage import is_ours


def check_call(name: str, stage: Any, *arguments: str, **options: Any) -> None:
    """Refuse a `stage` that cannot be called with these arguments."""
    try:
        if isinstance(stage, type):
            raise TypeError
        inspect.signature(getattr(stage, "forward", stage)).bind(*arguments, **options)
    except TypeError:
        found = f"the class {stage.__name__}" if isinstance(stage, type) else type(stage).__name__
        listed = ", ".join([*arguments, *(f"{option}=" for option in options)])
        raise TypeError(f"{name} must be a module that takes ({listed}), got {found}") from None


def check_detector(detector: Any) -> Any:
    """Return a `Detector`, or a user's module that is called like one."""
    if is_ours(type(detector)) and not isinstance(detector, Detector):
        raise TypeError(
            "detector must be a Detector, or your own module (y, h, noise_var) -> llr; "
            f"got {type(detector).__name__}"
        )
    check_call("detector", detector, "y", "h", "noise_var")
    return detector


def detect(
    detector: Any, constellation: Constellation, y: Tensor, h: Tensor, noise_var: float | Tensor
) -> Detection:
    """What `detector` makes of `y [..., N]` and `h [..., N, K]`.

    A plain module gets one flat batch: `y [B, N]`, `h [B, N, K]` and `noise_var [B]`. Its LLRs
    are taken as those of independent bits.
    """
    if isinstance(detector, Detector):
        return detector(y, h, noise_var)
    noise = torch.as_tensor(noise_var).to(y.real)
    batch = batch_shape(y=y.shape[:-1], h=h.shape[:-2], noise_var=noise.shape)
    count, (antennas, users), width = batch.numel(), h.shape[-2:], constellation.num_bits
    out = detector(
        y.expand(*batch, -1).reshape(count, antennas),
        h.expand(*batch, -1, -1).reshape(count, antennas, users),
        noise.expand(batch).reshape(count),
    )
    if isinstance(out, Detection):
        return Detection(*(field.reshape(*batch, *field.shape[1:]) for field in out))
    llr = _check_llr(getattr(out, "llr", out), count, users, width).reshape(*batch, users, width)
    logits, points = symbol_logits(llr := llr.to(noise.dtype)), constellation.points_like(y)
    mean = (logits.exp() * points).sum(-1)
    variance = (logits.exp() * energy(points - mean[..., None])).sum(-1)
    return Detection(llr, logits, mean, variance, llr)


def _check_llr(llr: Any, count: int, users: int, width: int) -> Tensor:
    real = isinstance(llr, Tensor) and llr.is_floating_point()
    if not real or llr.shape not in ((count, users, width), (count, users * width)):
        found = f"{llr.dtype} {list(llr.shape)}" if isinstance(llr, Tensor) else type(llr).__name__
        raise ValueError(
            f"detector must return real LLRs [B, K, bits] = {[count, users, width]}, got {found}; "
            "the link's constellation sets the number of bits"
        )
    if has_values(llr) and llr.isnan().any():
        raise FloatingPointError("detector returned an LLR that is NaN")
    return llr
