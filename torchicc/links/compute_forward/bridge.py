"""From a relay's equation to a multicast receiver's side information."""

from typing import NamedTuple

from torch import Tensor

from torchicc._core.checks import public
from torchicc.algebra import MessageSpace
from torchicc.links.multicast import MulticastCode


class SideInformation(NamedTuple):
    """The equations S·w = u, as `MulticastReceiver` takes them."""

    matrix: Tensor
    """S, `[M, L]`."""
    values: Tensor
    """u, `[..., k/ℓ, M, ℓ]`: one entry for each multicast block that the packets are cut into."""


@public
def as_side_information(
    space: MessageSpace, coefficients: Tensor, equations: Tensor, multicast: MulticastCode
) -> SideInformation:
    """Turn decoded `equations [..., M, k]` with `coefficients [M, L]` into side information.

    This joins the two phases of Example 1 of Natarajan, Hong and Viterbo. Both codes must be over
    one prime field: Z[i]/(4+i) is F_17, for instance. Multicast block j carries the symbols
    j·ℓ to (j + 1)·ℓ - 1 of every user.
    """
    field = space.fields[0]
    p = multicast.field.p
    length = multicast.message_length
    if len(space.fields) > 1 or field.order != p:
        primes = [component.prime for component in space.fields]
        raise ValueError(
            f"the multicast code is over F_{p}, so the network code needs one prime of norm {p}; "
            f"it has {primes}, of norm {field.order}"
        )
    if space.dimension % length:
        raise ValueError(
            f"the multicast message_length {length} must divide the packet's {space.dimension}"
        )
    matrix = field.reduce(coefficients)
    ((_, equations),) = space.split(equations, "equations")
    if equations.ndim < 2 or matrix.shape != (equations.shape[-2], multicast.num_messages):
        raise ValueError(
            f"coefficients and equations must be [M, {multicast.num_messages}] and [..., M, k], "
            f"got {list(matrix.shape)} and {list(equations.shape)}"
        )
    return SideInformation(matrix, equations.unflatten(-1, (-1, length)).movedim(-2, -3))
