"""Analog stages without memory: each sample is distorted by itself, and always in the same way."""

import cmath
import math

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_complex, check_number, check_option
from torchicc._core.tensors import energy
from torchicc.stage import Stage


class Rapp(Stage):
    """Rapp's amplifier, x / (1 + |x/V|^2p)^(1/2p). It keeps the phase, and its gradient is exact.

    Args:
        back_off_db: The saturation power V² over the unit power of the input.
        smoothness: p. The larger it is, the more the amplifier is a limiter.
        snr_counts: The power that a link's SNR counts: the mean `output`, or that at `saturation`,
            under which a larger back-off costs SNR.

    >>> Rapp(back_off_db=0)(torch.tensor([0.1j, 100])).abs()
    tensor([0.1000, 1.0000])
    """

    memoryless = True

    def __init__(
        self, back_off_db: float = 3.0, smoothness: float = 2.0, *, snr_counts: str = "output"
    ) -> None:
        super().__init__()
        self.back_off_db = check_number("back_off_db", back_off_db, -60.0, 60.0)
        self.smoothness = check_number("smoothness", smoothness, 0.5, 1000.0)
        self.snr_counts = check_option("snr_counts", snr_counts, ("output", "saturation"))
        self.counts_saturation = snr_counts == "saturation"

    @property
    def saturation_power(self) -> float:
        """V²."""
        return 10 ** (self.back_off_db / 10)

    def forward(self, x: Tensor) -> Tensor:
        drive = energy(check_complex("x", x)) / self.saturation_power
        # In logarithms, since drive^p overflows for a large p.
        log_drive = drive.clamp_min(torch.finfo(drive.dtype).tiny).log()
        compression = nn.functional.softplus(log_drive, beta=self.smoothness, threshold=40)
        return x * torch.exp(-compression / 2)


class IQImbalance(Stage):
    """A mixer whose quadrature branch is off in gain and phase: Re x + j·g·exp(jφ)·Im x.

    That is μ·x + ν·conj(x), with μ = (1 + g·exp(jφ))/2 and the image ν = 1 − μ.

    Args:
        gain_db: g, in dB.
        phase_deg: φ, in degrees.
    """

    memoryless = True

    def __init__(self, gain_db: float = 1.0, phase_deg: float = 5.0) -> None:
        super().__init__()
        self.gain_db = check_number("gain_db", gain_db, -20.0, 20.0)
        self.phase_deg = check_number("phase_deg", phase_deg, -90.0, 90.0)

    def forward(self, x: Tensor) -> Tensor:
        x = check_complex("x", x)
        branch = cmath.rect(10 ** (self.gain_db / 20), math.radians(self.phase_deg))
        return x.real + 1j * branch * x.imag
