"""Exact algebra: finite fields, Gaussian and Eisenstein integers, and the Smith normal form.

Nothing here has a gradient. An array or nested lists may stand for any tensor.

A prime is below 2^31. A Smith normal form or a partition has at most 256 rows and columns.
"""

from torchicc.algebra.fields import PrimeField
from torchicc.algebra.linear import FiniteField
from torchicc.algebra.partition import LatticePartition
from torchicc.algebra.primes import is_prime
from torchicc.algebra.residues import MessageSpace, ResidueField
from torchicc.algebra.rings import Ring, RingElement
from torchicc.algebra.smith import SmithForm, smith_normal_form

__all__ = [
    "FiniteField",
    "LatticePartition",
    "MessageSpace",
    "PrimeField",
    "ResidueField",
    "Ring",
    "RingElement",
    "SmithForm",
    "is_prime",
    "smith_normal_form",
]
