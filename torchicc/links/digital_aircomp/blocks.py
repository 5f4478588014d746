"""What digital AirComp draws for a block, and what its receiver makes of one."""

from typing import NamedTuple

from torch import Tensor

from torchicc.links.digital_aircomp.alignment import Alignment


class DigitalSum(NamedTuple):
    """What the digital receiver makes of each block."""

    function: Tensor
    """The active users' sum, `[..., values_per_block]`: integers, or reals if `real`."""
    failed: Tensor
    """Whether the decoder found no codeword, `[...]`. Without a code it is never set."""
    valid: Tensor
    """Whether the block was decoded and holds all users, `[...]`."""
    digits: Tensor
    """The most likely sum of each digit, `[..., values_per_block, digits]`."""
    logits: Tensor
    """Their log posteriors, `[..., values_per_block, digits, q]`. These are differentiable."""


class DitheredDraw(NamedTuple):
    """The randomness of B blocks whose values are rounded at random."""

    values: Tensor  # [B, K, values per block]
    alignment: Alignment
    rounded: Tensor  # the integers that are sent for them
