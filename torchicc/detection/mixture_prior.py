"""Priors that are fitted to a site's channels: one Gaussian, or a mixture of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_count, warn
from torchicc.channels.training_vectors import VECTORS_PER_ANTENNA
from torchicc.detection.beamspace import BeamspacePrior, find_rows
from torchicc.detection.gaussian_mixture import (
    NUM_LEVELS,
    Design,
    Mixture,
    conditional_mean,
    expectation_maximization,
    one_gaussian,
)
from torchicc.detection.priors import (
    ChannelPrior,
    Denoised,
    Fittable,
    IndependentPrior,
    PriorFit,
    Trial,
    apply_prior,
    check_prior,
    check_vectors,
    make_trial,
    set_value,
)
from torchicc.parameters import Bounded

NOT_FITTED = "the channel prior has not been fitted"

_FULL_RANKS = 16  # components of full rank that fit into a mixture's room
_TURNS = (0.3, 2.0)  # beamwidths
_SHARES = (0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.98)
_TRIAL_STEPS, _FINAL_STEPS = 5, 12
_FEWEST = 20  # vectors from which some are held out
_TOLERATED_LOSS_DB = 0.1  # against independent gains, on held-out vectors


class _Candidate(NamedTuple):
    design: Design | None
    """None for one Gaussian."""
    share: float
    """Of the blended prior."""
    scores: Tensor
    """Of each held-out vector."""


class MixturePrior(ChannelPrior):
    """A mixture of zero-mean Gaussians, whose estimate is Σ_c P(c | look)·C_c(C_c + σ²I)⁻¹·look.

    This is the estimator of Koller, Fesl, Turan and Utschick (2022), with a level of power that is
    found for each look. Call `fit`, or `fit_prior` on the link; a run does so by itself. Training
    through a link then moves the components' weights and eigenvalues, but not their directions.

    `fit` tries 1, 4, 16 and `components` Gaussians by expectation maximisation. It tries the
    largest also on vectors that are turned to nearby angles, which suits regular arrays. A later
    model must beat the earlier ones on held-out vectors by more than a standard error. If the best
    loses over 0.1 dB there, the prior keeps independent gains. That gets a diagnostic, and so do
    fewer than 30·N vectors. A mixture has at most 512 antennas and 1,024 components.

    Args:
        components: The most that `fit` may use. Up to 16 have full rank. More share 16·N
            directions, so they cost no more time.
        blend: Another prior, such as `BeamspacePrior()`, whose estimate is averaged in with a share
            that `fit` chooses. It serves users whose paths are too many for a component to match.
        trainable: Whether the weights, the eigenvalues and the share get gradients.
    """

    directions: Tensor
    levels: Tensor
    size: Tensor

    def __init__(
        self,
        num_antennas: int,
        components: int = 64,
        *,
        blend: nn.Module | None = None,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.num_antennas = check_count("num_antennas", num_antennas, 1, 512)
        self.components = check_count("components", components, 1, 1024)
        self.blend = check_prior("blend", blend)
        self.share = None
        if blend is not None:
            self.share = Bounded("share", 0.5, high=1.0, trainable=trainable)
        room = min(components, _FULL_RANKS) * num_antennas
        self.log_variances = nn.Parameter(torch.zeros(room), trainable)
        self.log_floors = nn.Parameter(torch.zeros(components), trainable)
        self.logits = nn.Parameter(torch.zeros(components), trainable)
        self.register_buffer("directions", torch.zeros(room, num_antennas, 2))
        self.register_buffer("levels", torch.ones(NUM_LEVELS))
        self.register_buffer("size", torch.zeros(2, dtype=torch.int64))
        self._count = 0  # with `_rank`, the host's copy of `size`
        self._rank = 0
        self.register_load_state_dict_post_hook(_read_size)

    def denoise(self, looks: Tensor, noise_var: Tensor) -> Denoised:
        self._check_antennas(looks)
        if not self._count:
            warn(f"{NOT_FITTED}, so it knows nothing of the channel; call fit_prior(link)")
        result = conditional_mean(self._mixture(noise_var), looks, noise_var)
        if self.blend is None or self.share is None:
            return result
        other = apply_prior(self.blend, looks, noise_var)
        share = self.share()[0].to(noise_var)
        mean = result.mean + share * (other.mean - result.mean)
        return Denoised(mean, result.error_var.lerp(other.error_var, share))

    def _mixture(self, like: Tensor) -> Mixture:
        """The part of the room that is in use. Before a fit, one floor holds all the power."""
        rank, count = max(self._rank, 1), max(self._count, 1)
        directions = torch.view_as_complex(self.directions[: rank * count].to(like))
        return Mixture(
            directions.view(rank, count, -1),
            self.log_variances[: rank * count].to(like).exp().view(rank, count),
            self.log_floors[:count].to(like).exp(),
            self.logits[:count].to(like),
            self.levels.to(like),
        )

    def _check_antennas(self, x: Tensor) -> None:
        if x.shape[-1] != self.num_antennas:
            raise ValueError(
                f"the prior has num_antennas={self.num_antennas}, but the channel {x.shape[-1]}"
            )

    def fit(self, vectors: Tensor) -> PriorFit:
        """Fit to `vectors [M, N]`, each of one user, which are scaled to a mean power of 1.

        Models of several sizes are fitted to the first four fifths, and denoise the last fifth. The
        best is then fitted to all. So keep a recording in its order: neighbours are much alike.
        """
        vectors = check_vectors(vectors)
        self._check_antennas(vectors)
        design = None
        share = _SHARES[-1]
        gain_db = 0.0
        gain = ""
        if len(vectors) >= _FEWEST:
            (design, share, _), gain_db = self._validate(vectors)
            gain = f"; on held-out ones it gains {gain_db:.1f} dB over independent gains"
        if len(vectors) < _FEWEST or not isinstance(self.blend, BeamspacePrior):
            self._fit_blend(vectors)
        if gain_db < -_TOLERATED_LOSS_DB:
            return self._stay_independent(vectors, -gain_db)
        with torch.no_grad():
            self._store(_fit(vectors, design, _FINAL_STEPS))
        model = f"{self._count} of at most {self.components} components"
        if self.components == 1:
            model = "one covariance"
        if self.share is not None:
            set_value(self.share, share)
            model += f" and {share:.0%} of {type(self.blend).__name__}"
        summary = f"{model}, from {len(vectors)} vectors{gain}"
        if len(vectors) >= VECTORS_PER_ANTENNA * self.num_antennas:
            return PriorFit(summary)
        remark = f"{len(vectors)} different vectors are few for {self.num_antennas} antennas"
        return PriorFit(summary, f"{remark}, so more recordings may improve it")

    def _fit_blend(self, vectors: Tensor) -> None:
        if isinstance(self.blend, Fittable):
            self.blend.fit(vectors)

    def _validate(self, vectors: Tensor) -> tuple[_Candidate, float]:
        """The best model on the last fifth, and its gain there in dB over independent gains."""
        border = len(vectors) * 4 // 5
        if isinstance(self.blend, BeamspacePrior):  # whose few settings cannot learn them by heart
            self._fit_blend(vectors)
        else:
            self._fit_blend(vectors[:border])
        with torch.no_grad():
            trial = make_trial(vectors[border:])
            best = self._choose(vectors[:border], trial)
            independent = IndependentPrior().denoise(trial.looks, trial.noise_var)
            lead = trial.scores(independent.mean) - best.scores
        return best, 10 / math.log(10) * float(lead.mean())

    @torch.no_grad()
    def _stay_independent(self, vectors: Tensor, loss_db: float) -> PriorFit:
        identity = torch.eye(self.num_antennas, dtype=vectors.dtype, device=vectors.device)
        self._store(one_gaussian(math.sqrt(self.num_antennas) * identity))
        if self.share is not None:
            set_value(self.share, _SHARES[0])
        return PriorFit(
            f"independent gains, from {len(vectors)} vectors",
            f"The best model of the first four fifths loses {loss_db:.1f} dB on the last, "
            "so record users from all over the site",
        )

    def _designs(self, vectors: Tensor) -> list[Design | None]:
        """The models worth a trial, the simplest first."""
        designs: list[Design | None] = [None]
        if self.components == 1:
            return designs
        room = len(self.directions)
        most = min(self.components, room, len(vectors))
        for count in sorted({1, min(4, most), min(_FULL_RANKS, most), most}):
            largest = Design(count, min(self.num_antennas, room // count))
            designs.append(largest)
        if vectors.is_complex():
            rows = find_rows(make_trial(vectors))
            designs += [largest._replace(turn=turn, rows=rows) for turn in _TURNS]
        return designs

    def _choose(self, vectors: Tensor, trial: Trial) -> _Candidate:
        """A later design wins only by more than the standard error of its lead."""
        other = None
        if self.blend is not None:
            other = apply_prior(self.blend, trial.looks, trial.noise_var).mean

        def tried(design: Design | None) -> _Candidate:
            mixture = _fit(vectors, design, _TRIAL_STEPS)
            mean = conditional_mean(mixture, trial.looks, trial.noise_var).mean
            if other is None:
                return _Candidate(design, 0.0, trial.scores(mean))
            blends = [_Candidate(design, s, trial.scores(mean.lerp(other, s))) for s in _SHARES]
            return min(blends, key=lambda blend: float(blend.scores.mean()))

        best, *others = map(tried, self._designs(vectors))
        for candidate in others:
            lead = best.scores - candidate.scores
            if lead.mean() > lead.std() / math.sqrt(len(lead)):
                best = candidate
        return best

    def _store(self, mixture: Mixture) -> None:
        self._rank, self._count = mixture.variances.shape
        self.size.copy_(torch.tensor([self._count, self._rank]))
        for room, values in (
            (self.directions, torch.view_as_real(mixture.directions.flatten(0, 1))),
            (self.log_variances, mixture.variances.flatten().log()),
            (self.log_floors, mixture.floors.log()),
            (self.logits, mixture.logits),
            (self.levels, mixture.levels),
        ):
            room.zero_()[: len(values)] = values


def _fit(vectors: Tensor, design: Design | None, steps: int) -> Mixture:
    if design is None:
        return one_gaussian(vectors)
    return expectation_maximization(vectors, design, steps)


def _read_size(prior: MixturePrior, _: object) -> None:
    """Keep the size on the host, where it decides shapes."""
    if prior.size.is_meta:
        return
    count, rank = prior.size.tolist()
    prior._count = check_count("the prior's components", count, 0, prior.components)
    most = min(prior.num_antennas, len(prior.directions) // max(count, 1))
    prior._rank = check_count("the prior's rank", rank, 0, most)


class CovariancePrior(MixturePrior):
    """One covariance C for all users, whose estimate is the linear C(C + σ²I)⁻¹·look.

    `fit` takes the sample covariance, and draws it towards the identity if the vectors are few.
    """

    def __init__(self, num_antennas: int, *, trainable: bool = True) -> None:
        super().__init__(num_antennas, 1, trainable=trainable)
