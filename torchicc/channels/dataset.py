"""From the variables of a file to a numbered set of complex matrices."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchicc._io import arrays, formats
from torchicc._io.arrays import Chunked, Variable, complex_fields
from torchicc.channels.diagnostics import log_once
from torchicc.limits import TooLargeError, check_memory

AXES = ("count", "antenna", "user", "part", "extra", "slot")
_POOLED = ("count", "extra", "slot")
_PLAIN = ("count", "antenna", "user")
_SIONNA = "; Sionna's OFDM channel is axes=[count,antenna,antenna,user,user,extra,extra]"
_PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"))
_SLAB = 2**20  # gains that are held at once while a file is surveyed
_SAMPLE = 16  # runs of matrices that stand for a large file
_SURVEYED = 2**36  # gains that one pass may read
_LISTED = 12


class FileLayout(NamedTuple):
    """Where a file keeps its gains. `Recorded` describes the fields."""

    names: tuple[str, ...]
    axes: tuple[str, ...] | None
    variable_axis: str
    real_form: bool
    antennas: int | None


class ChannelDataset:
    """The matrices of one file, numbered along `count`, then any `extra` and `slot` axes."""

    def __init__(self, path: Path, layout: FileLayout) -> None:
        self.path, self.layout = path, layout
        with formats.open_variables(path, layout.names) as found:
            self.listing = _listing(path, found)
            parts, self.axes = _select(found, layout, self.listing)
            self.matlab, held = parts[0].matlab, self.axes[: len(parts[0].shape)]
            self.shape = parts[0].shape + (1,) * (len(self.axes) - len(held))
            self.real = self._check_parts(parts)
            self.stored_size = self._length("antenna"), self._length("user")
            self.matrix_size = self._matrix_size()
            with arrays.reading(path):
                self.arrays = [part.open() for part in parts]
        self._pooled = [i for a in _POOLED for i, b in enumerate(held) if a == b]
        self._within = [axis for axis in held if axis not in _POOLED]
        self.count = self._length("count")
        self.stride = self._length("extra") * self._length("slot")  # matrices per entry of count
        self.large = math.prod(self.shape) * parts[0].dtype.itemsize > arrays.RESIDENT_BYTES
        self._powers: dict[tuple[object, ...], np.ndarray] = {}
        self.correlations: dict[tuple[object, ...], np.ndarray] = {}
        if any(isinstance(array, Chunked) for array in self.arrays):
            log_once(
                logging.WARNING,
                f"{path} is large and stored in chunks, which makes random draws slow. "
                "An uncompressed .npy or a contiguous HDF5 dataset is faster.",
            )

    def _length(self, name: str) -> int:
        return math.prod(n for axis, n in zip(self.axes, self.shape, strict=True) if axis == name)

    def _check_parts(self, parts: Sequence[Variable]) -> bool:
        """Whether the stored numbers have no imaginary part."""
        paired = parts[0].complex or len(parts) == 2
        if "part" in self.axes and (paired or self._length("part") != 2):
            raise ValueError(
                f"the axis part must have size 2 and lie in one real variable; {self.listing}"
            )
        real = not paired and "part" not in self.axes
        if real and not self.layout.real_form:
            log_once(
                logging.WARNING,
                f"The gains in {self.path} are real. If their imaginary part is stored apart, "
                "set variable=[REAL,IMAG], name the axis part in axes, or set real_form=true.",
            )
        return real

    def _matrix_size(self) -> tuple[int, int]:
        antennas, users = self.stored_size
        if self.layout.real_form:
            if not self.real or antennas % 2 or users % 2:
                raise ValueError(
                    f"real_form needs real matrices of 2N × 2K, got {antennas} × {users} from "
                    f"axes=[{','.join(self.axes)}]: {self.listing}"
                )
            antennas, users = antennas // 2, users // 2
        if (kept := self.layout.antennas or antennas) > antennas:
            raise ValueError(
                f"antennas must be at most the {antennas} that axes=[{','.join(self.axes)}] "
                f"finds, got {kept}: {self.listing}"
            )
        return kept, users

    def __len__(self) -> int:
        return self.count * self.stride

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        """The matrices `[B, N, K]` with these `numbers [B]`, in double precision."""
        if not len(numbers):
            return np.empty((0, *self.matrix_size), np.complex128)
        check_memory(
            f"Reading {len(numbers)} matrices of {self.stored_size[0]} × {self.stored_size[1]}",
            48 * len(numbers) * math.prod(self.stored_size),
            f"lower batch_size, or check axes: {self.listing}",
        )
        index = np.array(np.unravel_index(numbers, [self.shape[i] for i in self._pooled] or [1]))
        parts, left = [_take(array, self._pooled, index) for array in self.arrays], self._within
        order = [0, *(1 + i for name in AXES for i, axis in enumerate(left) if axis == name)]
        parts = [part.transpose(order) for part in parts]
        if fields := complex_fields(parts[0].dtype):
            parts = [parts[0][field] for field in fields]
        elif "part" in left:
            parts = [parts[0][..., 0], parts[0][..., 1]]
        gains = np.array(parts[0], np.complex128, order="C")
        if len(parts) == 2:
            gains.imag = parts[1]
        gains = gains.reshape(len(numbers), *self.stored_size)
        if not (finite := np.isfinite(gains).all((1, 2))).all():
            raise ValueError(
                f"{self.path} has a NaN or infinite gain in matrix {numbers[~finite][0] + 1} of "
                f"{len(self)}, counting from 1; remove such matrices from the file"
            )
        return (self._fold(gains.real) if self.layout.real_form else gains)[
            :, : self.matrix_size[0]
        ]

    def _fold(self, real: np.ndarray) -> np.ndarray:
        """H from [[Re H, −Im H], [Im H, Re H]]."""
        (a, b), (c, d) = (np.split(rows, 2, axis=2) for rows in np.split(real, 2, axis=1))
        if ((abs(a - d) + abs(b + c)).max((1, 2)) > 1e-3 * abs(real).max((1, 2))).any():
            raise ValueError(
                f"real_form needs matrices [[Re H, -Im H], [Im H, Re H]], but those in {self.path} "
                "are not of that form; check axes, or leave real_form out"
            )
        return a + 1j * c

    def power(self, numbers: range, users: int, *, exact: bool, scaled: int) -> np.ndarray:
        """The mean |h|² of each of the first `users` over these matrices, in bounded memory.

        A large file is sampled unless `exact`. Unless `scaled` is 0, that many of the users are
        chosen from each matrix, and together are scaled to unit power.
        """
        sampled = self.large and not exact
        if (key := (numbers, users, sampled, scaled)) not in self._powers:
            total, seen, silent = np.zeros(users), 0, np.zeros(users + 1, int)
            for run in self._runs(numbers, sampled):
                gains = self[run][..., :users]
                with np.errstate(over="ignore"):
                    power = (gains.real**2 + gains.imag**2).mean(1)
                if not power.max() < 1e290:  # their sum must be finite too
                    raise ValueError(f"{self.path} has gains too large to square; scale them down")
                total += (_scaled_power(power, scaled) if scaled else power).sum(0)
                silent += np.bincount((power == 0).sum(1), minlength=users + 1)
                seen += len(run)
            if len(numbers) == len(self):
                self._report_zeros(silent, seen)
            self._powers[key] = total / seen
        return self._powers[key]

    def _runs(self, numbers: range, sampled: bool) -> Iterator[np.ndarray]:
        """Runs of consecutive `numbers`: all of them, or a few short ones spread evenly."""
        gains = math.prod(self.stored_size)
        if not sampled and len(numbers) * gains > _SURVEYED:
            raise TooLargeError(
                f"normalize=mean reads at most 2^36 gains, but {self.listing}; use normalize=matrix"
            )
        length = max(1, (_SLAB // 64 if sampled else _SLAB) // gains)
        starts = numbers[::length]
        for start in starts[:: math.ceil(len(starts) / _SAMPLE) if sampled else 1]:
            yield np.arange(start, min(start + length, numbers.stop))

    def _report_zeros(self, silent: np.ndarray, seen: int) -> None:
        """`silent[k]` of the `seen` matrices have k users whose gains are all zero."""
        if (zeros := silent[-1]) == len(self):
            raise ValueError(f"all gains in {self.path} are zero, or too small to square")
        if zeros:
            log_once(
                logging.WARNING, f"{zeros} of {seen} matrices read from {self.path} are all zero."
            )
        if partly := silent[1:-1].sum():
            log_once(
                logging.WARNING,
                f"{partly} of {seen} matrices read from {self.path} have a user whose gains are "
                "all zero. No SNR helps that user, so error rates will level off.",
            )


def _scaled_power(power: np.ndarray, chosen: int) -> np.ndarray:
    """`power [B, K]` with a mean of 1, times the chance that `chosen` users are not all silent."""
    level, earlier = power.mean(1, keepdims=True), np.arange(chosen)
    silent = (power == 0).sum(1, keepdims=True)
    none = ((silent - earlier).clip(0) / (power.shape[1] - earlier)).prod(1, keepdims=True)
    return power / np.where(level > 0, level, 1) * (1 - none)


def _take(array: np.ndarray | Chunked, axes: list[int], index: np.ndarray) -> np.ndarray:
    """The entries at `index [len(axes), B]` along `axes`, as `[B, the other axes]`."""
    if not axes:
        whole = array[(slice(None),) * len(array.shape)]
        return np.broadcast_to(whole, (index.shape[1], *array.shape))
    if isinstance(array, np.ndarray):
        return np.moveaxis(array, axes, range(len(axes)))[tuple(index)]
    # Read each chunk once, however many of its matrices are asked for.
    matrix = math.prod(size for axis, size in enumerate(array.shape) if axis not in axes)
    longest = max(1, int((_SLAB / matrix) ** (1 / len(axes))))
    cells = index // np.minimum([array.chunks[axis] for axis in axes], longest)[:, None]
    order = np.lexsort(cells)
    pieces = []
    for group in np.split(order, 1 + np.flatnonzero(np.diff(cells[:, order]).any(0))):
        low, high = index[:, group].min(1), index[:, group].max(1) + 1
        box = dict(zip(axes, map(slice, low, high), strict=True))
        block = array[tuple(box.get(axis, slice(None)) for axis in range(len(array.shape)))]
        pieces.append(_take(block, axes, index[:, group] - low[:, None]))
    return np.concatenate(pieces)[np.argsort(order)]


def _listing(path: Path, found: Mapping[str, Variable]) -> str:
    entries = [f"{name} {variable}" for name, variable in found.items()]
    more = [f"{len(entries) - _LISTED} more"] * (len(entries) > _LISTED)
    return f"{path} holds {', '.join(entries[:_LISTED] + more) or 'no array'}"


def _choose(found: Mapping[str, Variable], listing: str) -> list[str]:
    """The only variable that can be channels, or the only real and imaginary pair.

    Real numbers and vectors, such as a carrier frequency or a list of SNRs, do not compete.
    Cell arrays count only where no plain array does.
    """
    numeric = {name: v for name, v in found.items() if v.numeric and 0 not in v.shape}
    rivals = [n for n, v in numeric.items() if v.complex or sum(s > 1 for s in v.shape) > 1]
    names = [name for name in rivals if not found[name].in_cell] or rivals or list(numeric)
    if len(names) == 1:
        return names
    if len(names) == 2 and not any(found[name].complex for name in names):
        for real, imag in (names, names[::-1]):
            if _are_parts(real.lower(), imag.lower()):
                return [real, imag]
    if not names:
        raise ValueError(f"found no numeric array: {listing}")
    raise ValueError(
        "set variable=NAME, variable=[REAL,IMAG] for split parts, or variable=[A,B,...] with "
        f"variable_axis=user for one array per user: {listing}"
    )


def _are_parts(real: str, imag: str) -> bool:
    """Whether two names differ as `H_re` and `H_im` do, at their start or their end."""
    return any(
        (real.endswith(a) and imag == real.removesuffix(a) + b)
        or (real.startswith(a) and imag == b + real.removeprefix(a))
        for a, b in _PAIRS
    )


def _select(
    found: Mapping[str, Variable], layout: FileLayout, listing: str
) -> tuple[list[Variable], tuple[str, ...]]:
    """The one array with the gains, or their real and imaginary part, and the names of its axes."""
    names = layout.names or _choose(found, listing)
    for name in names:
        if name not in found or not found[name].numeric or 0 in found[name].shape:
            raise ValueError(f"variable must name an array of numbers, got {name!r}: {listing}")
    parts, along = [found[name] for name in names], layout.variable_axis
    if along != "part":
        if not (joined := arrays.stack(parts, (len(parts),))).numeric:
            raise ValueError(f"variable_axis={along} needs arrays of one shape: {listing}")
        plain = tuple(axis for axis in _PLAIN if axis != along)
        return [joined], (along, *_name_axes(parts[0], layout.axes, plain, listing))
    first, last = parts[0], parts[-1]
    if len(parts) == 2 and (first.complex or last.complex or first.shape != last.shape):
        raise ValueError(
            "variable=[REAL,IMAG] needs two real arrays of one shape; for one array per user, "
            f"set variable_axis=user: {listing}"
        )
    return parts, _name_axes(first, layout.axes, _PLAIN, listing)


def _name_axes(
    variable: Variable, axes: Sequence[str] | None, plain: tuple[str, ...], listing: str
) -> tuple[str, ...]:
    dimensions = len(variable.shape)
    single = tuple(axis for axis in plain if axis != "count")
    named = tuple(
        {len(single): single, len(plain): plain}.get(dimensions, ()) if axes is None else axes
    )
    droppable = variable.matlab and "part" not in named[dimensions:]  # trailing axes of size 1
    if not named or len(named[:dimensions] if droppable else named) != dimensions:
        raise ValueError(
            f"axes must name each of the {dimensions} axes as one of {', '.join(AXES)}; "
            f"got {axes and list(axes)}: {listing}" + _SIONNA * (dimensions == 7)
        )
    return named
