"""From field symbols to a cubic lattice, and from a noisy sum of such points back to the field."""

import math

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import (
    as_tensor,
    check_count,
    check_integers,
    check_option,
    check_variance,
    public,
)
from torchicc._core.tensors import has_values, logsumexp, resolution
from torchicc.limits import TooLargeError
from torchicc.stage import Stage

DEMODULATORS = ("paper", "wrapped", "unfolded")
_FLAT = 1.5  # a standard deviation from which the wrapped Gaussian is uniform in double precision
_LARGEST_PRIOR = 2**22
_NEGLECTED = 20.0  # nats below the nearest term
_APART = 100.0  # nats between neighbouring points, at least, where there is no noise
_ROUNDING = 1e-5


@public
def wrap(x: Tensor) -> Tensor:
    """x modulo 1, in [−1/2, 1/2). Its gradient is one."""
    return x - (x + 0.5).floor()


class LatticeModem(Stage):
    """Sends a symbol u of F_q as u/q modulo 1, and demodulates the sum of several users' symbols.

    Args:
        alphabet: Each user's symbols are uniform on [0, alphabet): p for digits, q for parity.
        demodulator: `unfolded` weighs each real sum of points by its prior, which is exact.
            `wrapped` first reduces the signal modulo 1, and is exact for what is left. `paper`
            also reduces it, and then takes the noise for a Gaussian that does not wrap.
        center: Subtract the mean point, which carries nothing.

    Attributes:
        power: The mean power of one user's symbol.

    >>> modem = LatticeModem(num_users=2, q=3, alphabet=3)
    >>> y = modem(torch.tensor([[2, 1], [2, 1]])).sum(0)
    >>> modem.demodulate(y, noise_var=0.01).argmax(-1)
    tensor([1, 2])
    """

    _levels: Tensor
    _log_prior: Tensor

    def __init__(
        self,
        num_users: int,
        q: int,
        alphabet: int,
        *,
        demodulator: str = "unfolded",
        center: bool = False,
    ) -> None:
        super().__init__()
        self.num_users = check_count("num_users", num_users)
        self.q = check_count("q", q, 2)
        if check_count("alphabet", alphabet, 2) > q:
            raise ValueError(f"alphabet must be at most q={q}, got {alphabet}")
        self.demodulator = check_option("demodulator", demodulator, DEMODULATORS)
        _check_table(num_users, q, q)
        levels = (np.arange(alphabet) + q // 2) % q - q // 2  # q times the points
        self.offset = float(levels.mean()) / q if center else 0.0
        self.power = float(np.square(levels / q - self.offset).mean())
        self._lowest_fold, log_prior = _log_prior(levels, num_users, q)
        self._lowest_point = float(levels.min()) / q
        self._highest_point = float(levels.max()) / q
        self._spread = num_users * math.log(alphabet)  # no sum is rarer than that many nats
        self.register_buffer("_levels", torch.tensor(levels), persistent=False)
        log_prior_tensor = torch.tensor(log_prior, dtype=torch.get_default_dtype())
        self.register_buffer("_log_prior", log_prior_tensor, persistent=False)

    def forward(self, symbols: Tensor) -> Tensor:
        """The real points `[...]` of integer `symbols [...]`."""
        levels = self._levels.to(torch.promote_types(self._log_prior.dtype, torch.float32))
        symbols = check_integers("symbols", symbols, len(levels))
        return (levels / self.q - self.offset).to(symbols.device)[symbols]

    def demodulate(
        self, y: Tensor, noise_var: float | Tensor, senders: Tensor | None = None
    ) -> Tensor:
        """log P(the sum is v modulo q) plus a constant, `[..., n, q]`, from `y [..., n]`.

        Args:
            noise_var: Of one real sample, a float or `[...]`.
            senders: How many users took part, `[...]`; all by default.
        """
        y = as_tensor("y", y)
        if y.is_complex():
            raise TypeError(f"y must be real, got {y.dtype}")
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        least_var = min(resolution(y.dtype) * self.power, 1 / (2 * _APART * self.q**2))
        variance = check_variance("noise_var", noise_var, y).clamp_min(least_var)[..., None, None]
        count = torch.as_tensor(self.num_users if senders is None else senders, device=y.device)
        count = check_integers("senders", count, self.num_users + 1)
        y = y + self.offset * count[..., None].to(y.dtype)
        if self.demodulator == "unfolded":
            reach = self._reach(variance)
            if reach is not None:
                return self._nearby_folds(y, variance, count, reach)
        y = y[..., None, :]
        log_prior = self._log_prior.to(y)[count][..., None]  # [..., F, q, 1]
        residues = torch.arange(self.q, dtype=y.dtype, device=y.device)[:, None] / self.q
        if self.demodulator == "unfolded":
            folds = self._lowest_fold + torch.arange(log_prior.shape[-3], device=y.device)
            return _mixture(y - residues, folds, variance, log_prior).mT
        if self.demodulator == "wrapped":
            likelihood = _wrapped_gaussian(wrap(y - residues), variance)
        else:
            edge = _ROUNDING if self.q == 2 else 0.0  # F_2 has a point on the edge of the modulo
            likelihood = (wrap(y + edge) - wrap(residues + edge)).square() / (-2 * variance)
        return (likelihood + logsumexp(log_prior, -3)).mT

    def _reach(self, variance: Tensor) -> int | None:
        """How far from y a fold can matter whatever its prior, if that leaves most folds out."""
        folds = self._log_prior.shape[1]
        if folds <= 10 or not (variance.numel() and has_values(variance)):
            return None
        squared = 2 * float(variance.detach().max()) * (self._spread + 2 * _NEGLECTED) + 1
        reach = math.floor(math.sqrt(min(squared, folds**2))) + 1
        return reach if 2 * (2 * reach + 1) < folds else None

    def _nearby_folds(self, y: Tensor, variance: Tensor, count: Tensor, reach: int) -> Tensor:
        """The unfolded posterior `[..., n, q]`, from the folds around the nearest possible sum."""
        table = self._log_prior.to(y)
        width = 2 * reach + 1
        senders = count[..., None].to(y.dtype)
        nearest = y.detach().clamp(self._lowest_point * senders, self._highest_point * senders)
        first = nearest.floor().long() - reach - self._lowest_fold
        first = first.clamp(0, table.shape[1] - width)
        folds = first[..., None] + torch.arange(width, device=y.device)
        residues = torch.arange(self.q, dtype=y.dtype, device=y.device) / self.q
        gaps = (y[..., None] - (folds + self._lowest_fold))[..., None] - residues
        log_prior = table[count[..., None, None], folds]
        return logsumexp(torch.addcmul(log_prior, gaps.square(), -0.5 / variance[..., None]), -2)

    def extra_repr(self) -> str:
        return f"q={self.q}, demodulator={self.demodulator}, power={self.power:.3g}"


def _check_table(num_users: int, q: int, sums: int) -> None:
    if (num_users + 1) * sums > _LARGEST_PRIOR:
        raise TooLargeError(
            f"num_users={num_users} with q={q} gives at least {sums} possible sums for each "
            "symbol; add the users in smaller groups, lower p, or use AnalogAirComp"
        )


def _log_prior(levels: np.ndarray, num_users: int, q: int) -> tuple[int, np.ndarray]:
    """The lowest fold f, and log P(the points of 0 to K users add up to f + v/q), `[K+1, F, q]`."""
    lowest = int(num_users * levels.min()) // q
    highest = int(num_users * levels.max()) // q
    sums = (highest - lowest + 1) * q
    _check_table(num_users, q, sums)
    table = np.full((num_users + 1, sums), -np.inf)
    table[0, -lowest * q] = 0.0
    # The levels are at most two runs of consecutive integers, each a window to convolve with.
    runs = [run for run in (levels[levels >= 0], levels[levels < 0]) if len(run)]
    for users in range(num_users):
        shifted = [np.roll(_window(table[users], len(run)), run[0]) for run in runs]
        table[users + 1] = np.logaddexp.reduce(shifted) - math.log(len(levels))
    return lowest, table.reshape(num_users + 1, -1, q)


def _window(log_probs: np.ndarray, width: int) -> np.ndarray:
    """The log of the sum over the cyclic shifts by 0 to `width` − 1, by doubling."""
    if width == 1:
        return log_probs
    half = _window(log_probs, width // 2)
    total: np.ndarray = np.logaddexp(half, np.roll(half, width // 2))
    if width % 2:
        total = np.logaddexp(total, np.roll(log_probs, width - 1))
    return total


def _mixture(
    distance: Tensor, folds: Tensor, variance: Tensor, log_prior: Tensor | float = 0.0
) -> Tensor:
    """log Σ_f prior(f)·exp(−(distance − f)²/2σ²), for `distance [..., q, n]`."""
    gaps = distance[..., None, :, :] - folds[:, None, None]
    return logsumexp(gaps.square() * (-0.5 / variance[..., None]) + log_prior, -3)


def _wrapped_gaussian(distance: Tensor, variance: Tensor) -> Tensor:
    """The log density of noise modulo 1, with as many folds as the strongest noise needs."""
    variance = variance.clamp_max(_FLAT**2)
    largest = _FLAT**2
    if variance.numel() and has_values(variance):
        largest = float(variance.detach().max())
    reach = max(1, math.ceil(math.sqrt(2 * _NEGLECTED * largest + 0.25) - 0.5))
    return _mixture(distance, torch.arange(-reach, reach + 1, device=distance.device), variance)
