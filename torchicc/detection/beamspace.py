"""A prior for antennas in a line or on a grid: a user's power lies in a few neighbouring beams."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc._core.tensors import energy
from torchicc.detection.priors import (
    ChannelPrior,
    Denoised,
    PriorFit,
    Trial,
    check_vectors,
    make_trial,
    set_value,
)
from torchicc.parameters import Bounded


class BeamRule(NamedTuple):
    """The settings of `BeamspacePrior`."""

    rows: int = 1
    width: float | Tensor = 0.7
    threshold: float | Tensor = 1.5
    diffuse: float | Tensor = 0.03


_GRID = {
    "width": (0.2, 0.35, 0.5, 0.7, 1.0, 1.5, 2.5),
    "threshold": (0.6, 1.0, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3, 4.0),
    "diffuse": (0.001, 0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 0.8, 0.999),
}
_USUAL_POWER = 1.0
_SWEEPS = 3  # over the settings, one at a time


def shrink_beams(looks: Tensor, noise_var: Tensor, rule: BeamRule) -> Denoised:
    """A Wiener gain on each beam of the joint `looks [B, L, N]`, with `noise_var [B, L, 1]`."""
    antennas = looks.shape[-1]
    columns = antennas // rule.rows
    grid = looks.unflatten(-1, (rule.rows, columns))
    noise = noise_var[..., None]
    if rule.rows == 1:
        beams = torch.fft.fft(grid, 2 * columns)
    else:
        beams = torch.fft.fft2(grid, (2 * rule.rows, 2 * columns))

    # Joint looks share one spectrum, whose noise then fluctuates less.
    weight = (-2 * noise.log1p()).softmax(1)
    margin = 1 + (rule.threshold - 1) * weight.square().sum(1, keepdim=True).sqrt()
    spectrum = (weight * energy(beams)).sum(1, keepdim=True) / antennas
    mean_noise = (weight * noise).sum(1, keepdim=True)
    excess = spectrum - margin * mean_noise
    excess = excess @ _smoother(2 * columns, rule.width, excess)
    if rule.rows > 1:
        excess = (excess.mT @ _smoother(2 * rule.rows, rule.width, excess)).mT
    excess = excess.relu()

    # Peaks of a far stronger noise must not pass for a user of more than the plausible power.
    evident = spectrum.mean((-2, -1), keepdim=True) - mean_noise * (1 + 3 / math.sqrt(antennas))
    plausible = _USUAL_POWER + 2 * evident.relu()
    excess = excess * plausible / torch.maximum(excess.mean((-2, -1), keepdim=True), plausible)
    power = (1 - rule.diffuse) * excess + rule.diffuse

    gain = power / (power + noise)
    if rule.rows == 1:
        mean = torch.fft.ifft(gain * beams)
    else:
        mean = torch.fft.ifft2(gain * beams)
    mean = mean[..., : rule.rows, :columns].flatten(-2)
    if not looks.is_complex():
        mean = mean.real

    # A path that has drowned in the noise passes through no beam, and is an error all the same.
    drowned = (noise_var / (noise_var + antennas)).square()
    return Denoised(mean, torch.maximum(noise_var * gain.mean((-2, -1))[..., None], drowned))


def _smoother(size: int, width: float | Tensor, like: Tensor) -> Tensor:
    """A circulant Gaussian window `[size, size]`, for beams that are half a beamwidth apart."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    lag = (index[:, None] - index).abs()
    distance = torch.minimum(lag, size - lag) / 2
    return (-0.5 * (distance / (width + 1e-3)).square()).clamp_min(-30).softmax(0)


def _score(trial: Trial, rule: BeamRule) -> float:
    return float(trial.scores(shrink_beams(trial.looks, trial.noise_var, rule).mean).mean())


def find_rows(trial: Trial) -> int:
    """The number of rows of the array, judged by how well its beams denoise the vectors."""
    antennas = trial.vectors.shape[1]
    divisors = [rows for rows in range(1, antennas // 2 + 1) if antennas % rows == 0]
    return min(divisors, key=lambda rows: _score(trial, BeamRule(rows)), default=1)


class BeamspacePrior(ChannelPrior):
    """A Wiener gain p/(p + σ²) on each beam of the twice oversampled Fourier transform.

    A beam's power p is measured on the look itself: its power is smoothed over the neighbouring
    beams, and `threshold`·σ² is taken off. `fit` chooses the settings that are left out. Without a
    fit, they suit a line of antennas.

    Args:
        rows: Of a planar array whose antennas are numbered row by row. A line has 1.
        width: The standard deviation of the smoothing window, in beamwidths.
        threshold: The multiple of the noise below which a beam counts as empty.
        diffuse: The share of the power that is taken to come from all directions, in [0, 1].
        trainable: Whether the last three get gradients.
    """

    layout: Tensor

    def __init__(
        self,
        *,
        rows: int | None = None,
        width: float | None = None,
        threshold: float | None = None,
        diffuse: float | None = None,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        settings = {"width": width, "threshold": threshold, "diffuse": diffuse}
        self._open_settings = [name for name, value in settings.items() if value is None]
        self._finds_rows = rows is None
        self._rows = 1 if rows is None else check_count("rows", rows, 1, 2**20)
        self.register_buffer("layout", torch.tensor(self._rows))
        self.register_load_state_dict_post_hook(_read_layout)

        def setting(name: str, high: float = math.inf) -> Bounded:
            value = settings[name]
            if value is None:
                value = BeamRule._field_defaults[name]
            return Bounded(name, value, high=high, trainable=trainable)

        self.width = setting("width")
        self.threshold = setting("threshold")
        self.diffuse = setting("diffuse", high=1.0)

    def _rule(self, like: Tensor) -> BeamRule:
        if like.shape[-1] % self._rows:
            raise ValueError(f"{like.shape[-1]} antennas do not fill the prior's {self._rows} rows")
        settings = torch.cat((self.width(), self.threshold(), self.diffuse())).to(like.real)
        return BeamRule(self._rows, *settings)

    def denoise(self, looks: Tensor, noise_var: Tensor) -> Denoised:
        rule = self._rule(looks)
        if not looks.numel():  # which no Fourier transform takes
            return Denoised(looks, noise_var)
        return shrink_beams(looks, noise_var, rule)

    @torch.no_grad()
    def fit(self, vectors: Tensor) -> PriorFit:
        """Choose the settings that were left out, for the least error on `vectors [M, N]`."""
        vectors = check_vectors(vectors)
        trial = make_trial(vectors)
        if self._finds_rows:
            self._rows = find_rows(trial)
            self.layout.fill_(self._rows)
        rule = self._rule(vectors)
        for _, name in itertools.product(range(_SWEEPS), self._open_settings):
            settings = [rule._asdict() | {name: value} for value in _GRID[name]]
            candidates = [BeamRule._make(entry.values()) for entry in settings]
            rule = min(candidates, key=lambda candidate: _score(trial, candidate))
            set_value(getattr(self, name), getattr(rule, name))
        return PriorFit(
            f"beams of {rule.rows} by {vectors.shape[1] // rule.rows} antennas, with width "
            f"{rule.width:.2g}, threshold {rule.threshold:.2g} and diffuse {rule.diffuse:.2g}"
        )


def _read_layout(prior: BeamspacePrior, _: object) -> None:
    """Keep the rows on the host, where they decide shapes."""
    if not prior.layout.is_meta:
        prior._rows = check_count("the prior's rows", int(prior.layout), 1, 2**20)
