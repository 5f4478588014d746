"""Lattices: quantisers, the modulo operation, reduction, exact search and nested codes.

The notation follows Natarajan, Hong and Viterbo, "Lattice Codes Achieve the Capacity of Common
Message Gaussian Broadcast Channels With Coded Side Information". That paper writes vectors as
columns, so its matrices are the transposes of ours. Its (5) and (6) are properties of
`Lattice.quantize` and `Lattice.mod`, and its Voronoi code is `NestedCode`. Its (9) is
`ConstructionA.size`, and the map of its Lemma 1 is `ConstructionA.encode` and `decode`.

These are the limits:

- `Cubic`, `D` and `Product` have at most 4,096 coordinates.
- A basis has at most 1,024 rows, or 256 in a `NestedCode`, and integer entries below 2^53.
- The integer coordinates of a point are below 2^50.
- An exact search takes at most 40 real dimensions, and returns at most 4,096 points.
"""

from torchicc.lattices.classical import A2, E8, Cubic, D
from torchicc.lattices.combined import Product, Scaled
from torchicc.lattices.lattice import Lattice
from torchicc.lattices.leech import Leech
from torchicc.lattices.nested import ConstructionA, NestedCode
from torchicc.lattices.reduction import lll
from torchicc.lattices.search import closest_points, shortest_vectors

__all__ = [
    "A2",
    "E8",
    "ConstructionA",
    "Cubic",
    "D",
    "Lattice",
    "Leech",
    "NestedCode",
    "Product",
    "Scaled",
    "closest_points",
    "lll",
    "shortest_vectors",
]
