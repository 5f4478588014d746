"""Over-the-air computation: the functions, and the precoders and combiners for their sums."""

from torchicc.aircomp.beamforming import Beamformer, noise_factor
from torchicc.aircomp.combiners import ClosedFormCombiner, UnrolledCombiner
from torchicc.aircomp.digits import FixedPoint, digit_count, field_order, from_digits, to_digits
from torchicc.aircomp.functions import (
    EuclideanNorm,
    GeometricMean,
    Histogram,
    MajorityVote,
    Mean,
    Nomographic,
    Product,
    SoftMaximum,
    SoftMinimum,
    Sum,
    WeightedSum,
)
from torchicc.aircomp.multistream import Stack, Streams
from torchicc.aircomp.precoders import (
    FullPower,
    JointMMSE,
    OptimalPower,
    Precoder,
    Precoding,
    TruncatedInversion,
    Unaligned,
    UniformForcing,
)

__all__ = [
    "Beamformer",
    "ClosedFormCombiner",
    "EuclideanNorm",
    "FixedPoint",
    "FullPower",
    "GeometricMean",
    "Histogram",
    "JointMMSE",
    "MajorityVote",
    "Mean",
    "Nomographic",
    "OptimalPower",
    "Precoder",
    "Precoding",
    "Product",
    "SoftMaximum",
    "SoftMinimum",
    "Stack",
    "Streams",
    "Sum",
    "TruncatedInversion",
    "Unaligned",
    "UniformForcing",
    "UnrolledCombiner",
    "WeightedSum",
    "digit_count",
    "field_order",
    "from_digits",
    "noise_factor",
    "to_digits",
]
