"""Integers beyond int64 are called too large, and are never rounded."""

import pytest

from torchicc.coding import LDPC
from torchicc.lattices import ConstructionA, Cubic, Lattice, lll


@pytest.mark.parametrize("entry", [2**70, -(2**70), 2**63 + 1])
@pytest.mark.parametrize(
    "make", [lll, Lattice, LDPC, lambda matrix: ConstructionA(matrix, 5, Cubic(3))]
)
def test_huge_entries_are_named(make, entry):
    with pytest.raises(ValueError, match="entries of .* are too large"):
        make([[1, 0, entry], [0, 1, 1]])


def test_ragged_rows_are_named():
    with pytest.raises(TypeError, match="matrix of numbers.*rows differ in length"):
        lll([[1, 0], [1]])
