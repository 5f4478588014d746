"""Maximum-likelihood decoding: the nearest word of the finite codebook."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchicc.execution import chunks
from torchicc.lattices import ConstructionA
from torchicc.limits import TooLargeError

_MOST_WORDS = 2**20
_LIST_SIZES = (1, 8, 64, 512)

CandidateEncoder = Callable[[Tensor, Tensor], Tensor]


def check_codebook_size(subcode: ConstructionA) -> None:
    """Refuse a codebook that could not be searched whole."""
    if subcode.size > _MOST_WORDS:
        raise TooLargeError(
            f"decoder='ml' takes codebooks of up to 2^20 words, and this receiver has "
            f"{subcode.field.p}^{len(subcode.moduli)}; use decoder='lattice'"
        )


def nearest_codeword(
    subcode: ConstructionA, y: Tensor, target: Tensor, encode: CandidateEncoder
) -> Tensor:
    """The message `[B, k]` whose codeword is nearest to `y [B, n]`.

    Codewords are lattice points, so the lattice's points are listed from the nearest on. A word
    is settled once a codeword is no farther than the last of them. Only where no list settles it
    is the whole codebook searched.

    Args:
        target: y, shifted so that the codewords lie in `subcode.fine`.
        encode: Maps the indices `[b]` of words and messages `[b, count, k]` to codewords.
    """
    n = y.shape[1]
    decided = y.new_zeros(len(y), len(subcode.moduli), dtype=torch.int64)
    pending = torch.arange(len(y), device=y.device)
    basis = subcode.fine.basis().to(y.device)
    slack = 1 + 64 * torch.finfo(y.dtype).eps
    for list_size in _LIST_SIZES:
        if 8 * list_size > subcode.size:
            break
        unsettled = []
        for part in chunks(len(pending), list_size * n, y.device):
            words = pending[part]
            coordinates = subcode.fine.closest(target[words], list_size)
            messages = subcode.label(coordinates)
            codewords = encode(words, messages)
            decided[words], distance = _best(y[words], messages, codewords)
            to_last_point = coordinates[:, -1].double() @ basis - target[words]
            to_last_codeword = codewords[:, -1] - y[words]
            # A last point that is itself the codeword differs from it by rounding alone.
            mismatch = (to_last_point - to_last_codeword).norm(dim=-1)
            last_is_codeword = mismatch < subcode.fine._spacing() / 2
            beyond_list = distance * slack > to_last_point.square().sum(-1)
            unsettled.append(words[beyond_list & ~last_is_codeword])
        pending = torch.cat(unsettled)
        if len(pending) == 0:
            return decided
    codebook = _all_messages(subcode, y.device)
    for part in chunks(len(pending), len(codebook) * n, y.device):
        words = pending[part]
        messages = codebook.expand(len(words), -1, -1)
        decided[words], _ = _best(y[words], messages, encode(words, messages))
    return decided


def _best(y: Tensor, messages: Tensor, codewords: Tensor) -> tuple[Tensor, Tensor]:
    """Of `messages [b, count, k]`, the one with the nearest codeword, and its squared distance."""
    distance, index = (codewords - y[:, None]).square().sum(-1).min(-1)
    return messages[torch.arange(len(y), device=y.device), index], distance


def _all_messages(subcode: ConstructionA, device: torch.device) -> Tensor:
    places = subcode.field.p ** torch.arange(len(subcode.moduli), device=device)
    return torch.arange(subcode.size, device=device)[:, None] // places % subcode.field.p
