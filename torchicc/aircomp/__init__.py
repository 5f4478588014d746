"""Over-the-air computation: the functions, their codes, and precoders and combiners for sums."""

from torchicc.aircomp.beamforming import Beamformer, noise_factor
from torchicc.aircomp.codes.code import FunctionCode, MapCode
from torchicc.aircomp.codes.decoders import Decoder, Inversion, PosteriorMean
from torchicc.aircomp.codes.learned import Annealed, LearnedMap
from torchicc.aircomp.codes.maps import (
    Bumps,
    Cosines,
    Exponentials,
    Map,
    NomographicMap,
    Orthogonal,
    Parabola,
    Spiral,
    Steps,
    TimeDivision,
    TypeBased,
)
from torchicc.aircomp.codes.max_min import MaxMin
from torchicc.aircomp.codes.modulo import ModuloCode, Repetition
from torchicc.aircomp.codes.sources import ComplexGaussian, Continuous, Levels
from torchicc.aircomp.codes.task import Task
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
from torchicc.aircomp.statistics import Maximum, Median, Minimum, Quantile, TrimmedMean, Variance

__all__ = [
    "Annealed",
    "Beamformer",
    "Bumps",
    "ClosedFormCombiner",
    "ComplexGaussian",
    "Continuous",
    "Cosines",
    "Decoder",
    "EuclideanNorm",
    "Exponentials",
    "FixedPoint",
    "FullPower",
    "FunctionCode",
    "GeometricMean",
    "Histogram",
    "Inversion",
    "JointMMSE",
    "LearnedMap",
    "Levels",
    "MajorityVote",
    "Map",
    "MapCode",
    "MaxMin",
    "Maximum",
    "Mean",
    "Median",
    "Minimum",
    "ModuloCode",
    "Nomographic",
    "NomographicMap",
    "OptimalPower",
    "Orthogonal",
    "Parabola",
    "PosteriorMean",
    "Precoder",
    "Precoding",
    "Product",
    "Quantile",
    "Repetition",
    "SoftMaximum",
    "SoftMinimum",
    "Spiral",
    "Stack",
    "Steps",
    "Streams",
    "Sum",
    "Task",
    "TimeDivision",
    "TrimmedMean",
    "TruncatedInversion",
    "TypeBased",
    "Unaligned",
    "UniformForcing",
    "UnrolledCombiner",
    "Variance",
    "WeightedSum",
    "digit_count",
    "field_order",
    "from_digits",
    "noise_factor",
    "to_digits",
]
