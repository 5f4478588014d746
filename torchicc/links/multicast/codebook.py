"""Maximum-likelihood decoding: the nearest word of the finite codebook."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchicc.execution import chunks
from torchicc.lattices import ConstructionA
from torchicc.limits import TooLargeError

_MOST_WORDS = 2**20
_LISTS = (1, 8, 64, 512)

Encoder = Callable[[Tensor, Tensor], Tensor]


def check_size(subcode: ConstructionA) -> None:
    """Refuse a codebook that could not be searched whole."""
    if subcode.size > _MOST_WORDS:
        raise TooLargeError(
            f"decoder='ml' takes codebooks of up to 2^20 words, and this receiver has "
            f"{subcode.field.p}^{len(subcode.moduli)}; use decoder='lattice'"
        )


def nearest_codeword(subcode: ConstructionA, y: Tensor, target: Tensor, encode: Encoder) -> Tensor:
    """The message `[B, k]` whose codeword is nearest to `y [B, n]`.

    Codewords are lattice points, so the lattice's points are listed from the nearest on. A word
    is settled once a codeword is no farther than the last of them. Only where no list settles it
    is the whole codebook searched.

    Args:
        target: y, shifted so that the codewords lie in `subcode.fine`.
        encode: Maps the indices `[b]` of words and messages `[b, count, k]` to codewords.
    """
    found = y.new_zeros(len(y), len(subcode.moduli), dtype=torch.int64)
    left, basis = torch.arange(len(y), device=y.device), subcode.fine.basis().to(y.device)
    slack = 1 + 64 * torch.finfo(y.dtype).eps
    for count in (count for count in _LISTS if 8 * count <= subcode.size):
        unsettled = []
        for words in (left[part] for part in chunks(len(left), count * y.shape[1], y.device)):
            coordinates = subcode.fine.closest(target[words], count)
            messages = subcode.label(coordinates)
            codewords = encode(words, messages)
            found[words], distance = _best(y[words], messages, codewords)
            last = coordinates[:, -1].double() @ basis - target[words]
            # A last point that is itself the codeword differs from it by rounding alone.
            same = (last - (codewords[:, -1] - y[words])).norm(dim=-1) < subcode.fine._spacing() / 2
            unsettled.append(words[~same & (distance * slack > last.square().sum(-1))])
        if not len(left := torch.cat(unsettled)):
            return found
    codebook = _all_messages(subcode, y.device)
    for words in (left[part] for part in chunks(len(left), len(codebook) * y.shape[1], y.device)):
        messages = codebook.expand(len(words), -1, -1)
        found[words] = _best(y[words], messages, encode(words, messages))[0]
    return found


def _best(y: Tensor, messages: Tensor, codewords: Tensor) -> tuple[Tensor, Tensor]:
    """Of `messages [b, count, k]`, the one with the nearest codeword, and its squared distance."""
    distance, index = (codewords - y[:, None]).square().sum(-1).min(-1)
    return messages[torch.arange(len(y), device=y.device), index], distance


def _all_messages(subcode: ConstructionA, device: torch.device) -> Tensor:
    places = subcode.field.p ** torch.arange(len(subcode.moduli), device=device)
    return torch.arange(subcode.size, device=device)[:, None] // places % subcode.field.p
