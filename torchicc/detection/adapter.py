"""Any module `(y, h, noise_var) -> llr` in the place of a `Detector`."""

import torch
from torch import Tensor, nn

from torchicc._core.call import check_on_host
from torchicc._core.checks import batch_shape, check_call, takes_prior
from torchicc._core.overrides import is_ours
from torchicc._core.tensors import energy, has_values
from torchicc.detection.bilinear import BilinearGaBP
from torchicc.detection.detector import Detection, Detector
from torchicc.hardware.converter import Cells
from torchicc.modulation import Constellation, symbol_logits


def by_user(llr: Tensor) -> Tensor:
    """From `[..., T, K, b]` to `[..., K, T·b]`."""
    return llr.transpose(-3, -2).flatten(-2)


def by_slot(llr: Tensor, num_slots: int) -> Tensor:
    """The inverse of `by_user`."""
    return llr.unflatten(-1, (num_slots, -1)).transpose(-3, -2)


def estimates_channel(detector: object) -> bool:
    """Whether a detector is given pilots in place of a channel, which it estimates itself."""
    return isinstance(detector, BilinearGaBP)


def check_detector(detector: nn.Module) -> nn.Module:
    """Return a `Detector`, or a user's module that is called like one."""
    if is_ours(type(detector)) and not isinstance(detector, Detector | BilinearGaBP):
        raise TypeError(
            "detector must be a Detector, or your own module (y, h, noise_var) -> llr; "
            f"got {type(detector).__name__}"
        )
    check_call("detector", detector, "y", "h", "noise_var")
    return detector


def detect(
    detector: nn.Module,
    constellation: Constellation,
    y: Tensor,
    h: Tensor,
    noise_var: float | Tensor,
    prior: Tensor | None = None,
    cells: Cells | None = None,
) -> Detection:
    """What `detector` makes of `y [..., N]` and `h [..., N, K]`.

    A plain module gets one flat batch: `y [B, N]`, `h [B, N, K]` and `noise_var [B]`. Its LLRs
    are taken as those of independent bits. It gets `prior [B, K, bits]` if it has that argument,
    and its LLRs then include it. Otherwise the prior is added to them.
    """
    if isinstance(detector, Detector):
        if cells is not None:
            return detector(y, h, noise_var, prior=prior, cells=cells)
        if prior is None:  # a subclass need not take one
            return detector(y, h, noise_var)
        return detector(y, h, noise_var, prior=prior)
    noise = torch.as_tensor(noise_var).to(y.real)
    batch = batch_shape(y=y.shape[:-1], h=h.shape[:-2], noise_var=noise.shape)
    count, width = batch.numel(), constellation.num_bits
    antennas, users = h.shape[-2:]
    options = {}
    if prior is not None and takes_prior(detector):
        options["prior"] = prior.expand(*batch, -1, -1).reshape(count, users, width)
        prior = None
    output = detector(
        y.expand(*batch, -1).reshape(count, antennas),
        h.expand(*batch, -1, -1).reshape(count, antennas, users),
        noise.expand(batch).reshape(count),
        **options,
    )
    if isinstance(output, Detection) and prior is None:
        return Detection(*(field.reshape(*batch, *field.shape[1:]) for field in output))
    llr = output[0] if type(output) is tuple else getattr(output, "llr", output)
    llr = _check_llr(llr, count, users, width).reshape(*batch, users, width).to(noise.dtype)
    if prior is not None:
        llr = llr + prior
    return as_detection(llr, constellation.points_like(y))


def as_detection(llr: Tensor, points: Tensor, logits: Tensor | None = None) -> Detection:
    """The posterior over `points`, for independent bits unless the symbols' `logits` are given."""
    logits = symbol_logits(llr) if logits is None else logits
    mean = (logits.exp() * points).sum(-1)
    variance = (logits.exp() * energy(points - mean[..., None])).sum(-1)
    return Detection(llr, logits, mean, variance, llr)


def _check_llr(llr: object, count: int, users: int, width: int) -> Tensor:
    def judge(has_nan: float) -> None:
        if has_nan:
            raise FloatingPointError("detector returned an LLR that is NaN")

    shapes = (count, users, width), (count, users * width)
    if not isinstance(llr, Tensor) or not llr.is_floating_point() or llr.shape not in shapes:
        kind = f"{llr.dtype} {list(llr.shape)}" if isinstance(llr, Tensor) else type(llr).__name__
        raise ValueError(
            f"detector must return real LLRs [B, K, bits] = {[count, users, width]}, got {kind}; "
            "the link's constellation sets the number of bits"
        )
    if has_values(llr):
        check_on_host(judge, llr.isnan().any())
    return llr
