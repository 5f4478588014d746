"""From the variables of a file to a numbered set of complex matrices."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchicc._core.allowance import within_allowance
from torchicc._io import arrays, formats
from torchicc._io.arrays import Chunked, Variable, complex_fields
from torchicc.channels.diagnostics import log_once
from torchicc.limits import TooLargeError, check_memory

AXES = ("count", "antenna", "user", "part", "extra", "slot")
_POOLED = ("count", "extra", "slot")  # the axes that number the matrices
_DEFAULT_AXES = ("count", "antenna", "user")
_SIONNA_HINT = "; Sionna's OFDM channel is axes=[count,antenna,antenna,user,user,extra,extra]"
_PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"))
_SLAB = 2**20  # gains that are held at once while a file is surveyed
_SAMPLE = 16  # runs of matrices that stand for a large file
_SURVEYED = 2**36  # gains that one pass may read
_LISTED = 12  # variables that an error message names


class FileLayout(NamedTuple):
    """Where a file keeps its gains. `Recorded` describes the fields."""

    names: tuple[str, ...]
    axes: tuple[str, ...] | None
    variable_axis: str
    real_form: bool
    antennas: int | None


class _Selection(NamedTuple):
    """The gains among the variables of a file."""

    parts: list[Variable]
    """One array, or the real and the imaginary part."""
    axes: tuple[str, ...]


class ChannelDataset:
    """The matrices of one file, numbered along `count`, then any `extra` and `slot` axes."""

    listing: str
    """What the file holds, for error messages."""
    stored_size: tuple[int, int]
    """The rows and columns of a matrix in the file."""
    matrix_size: tuple[int, int]
    """N and K, after `real_form` and `antennas` have been applied."""
    stride: int
    """The matrices for each entry of `count`."""

    def __init__(self, path: Path, layout: FileLayout) -> None:
        self.path = path
        self.layout = layout
        with formats.open_variables(path, layout.names) as variables:
            self.listing = _listing(path, variables)
            parts, self.axes = _select(variables, layout, self.listing)
            first = parts[0]
            self.matlab = first.matlab
            stored_axes = self.axes[: len(first.shape)]  # MATLAB drops trailing axes of size 1
            self.shape = first.shape + (1,) * (len(self.axes) - len(stored_axes))
            self.real = self._check_parts(parts)
            self.stored_size = self._length("antenna"), self._length("user")
            self.matrix_size = self._matrix_size()
            with arrays.reading(path):
                size = path.stat().st_size
                self.arrays = within_allowance(lambda: [part.open() for part in parts], size)
        self._pooled_axes = _indices_of(_POOLED, stored_axes)
        self._matrix_axes = [axis for axis in stored_axes if axis not in _POOLED]
        self.count = self._length("count")
        self.stride = self._length("extra") * self._length("slot")
        self.large = math.prod(self.shape) * first.dtype.itemsize > arrays.RESIDENT_BYTES
        self._powers: dict[tuple[object, ...], np.ndarray] = {}
        self.correlations: dict[tuple[object, ...], np.ndarray] = {}
        if any(isinstance(array, Chunked) for array in self.arrays):
            log_once(
                logging.WARNING,
                f"{path} is large and stored in chunks, which makes random draws slow. "
                "An uncompressed .npy or a contiguous HDF5 dataset is faster.",
            )

    def sizes_of(self, name: str) -> list[int]:
        """The size of each axis with this name."""
        return [size for axis, size in zip(self.axes, self.shape, strict=True) if axis == name]

    def _length(self, name: str) -> int:
        return math.prod(self.sizes_of(name))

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
            antennas //= 2
            users //= 2
        kept = self.layout.antennas or antennas
        if kept > antennas:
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
        gains = self._read(numbers)
        finite = np.isfinite(gains).all((1, 2))
        if not finite.all():
            raise ValueError(
                f"{self.path} has a NaN or infinite gain in matrix {numbers[~finite][0] + 1} of "
                f"{len(self)}, counting from 1; remove such matrices from the file"
            )
        if self.layout.real_form:
            gains = self._from_real_form(gains.real)
        return gains[:, : self.matrix_size[0]]

    def _read(self, numbers: np.ndarray) -> np.ndarray:
        """The complex matrices `[B, *stored_size]`, however the file keeps their two parts."""
        pooled_shape = [self.shape[axis] for axis in self._pooled_axes]
        index = np.array(np.unravel_index(numbers, pooled_shape or [1]))
        # The batch stays in front. Antennas, users and the axis `part` follow in that order.
        order = [0] + [1 + axis for axis in _indices_of(AXES, self._matrix_axes)]
        parts = [_take(array, self._pooled_axes, index).transpose(order) for array in self.arrays]
        fields = complex_fields(parts[0].dtype)
        if fields:
            parts = [parts[0][field] for field in fields]
        elif "part" in self._matrix_axes:
            parts = [parts[0][..., 0], parts[0][..., 1]]
        gains = np.array(parts[0], np.complex128, order="C")
        if len(parts) == 2:
            gains.imag = parts[1]
        return gains.reshape(len(numbers), *self.stored_size)

    def _from_real_form(self, blocks: np.ndarray) -> np.ndarray:
        """H from [[Re H, −Im H], [Im H, Re H]]."""
        top, bottom = np.split(blocks, 2, axis=1)
        real, minus_imag = np.split(top, 2, axis=2)
        imag, real_again = np.split(bottom, 2, axis=2)
        mismatch = abs(real - real_again) + abs(minus_imag + imag)
        if (mismatch.max((1, 2)) > 1e-3 * abs(blocks).max((1, 2))).any():
            raise ValueError(
                f"real_form needs matrices [[Re H, -Im H], [Im H, Re H]], but those in {self.path} "
                "are not of that form; check axes, or leave real_form out"
            )
        return real + 1j * imag

    def power(self, numbers: range, users: int, *, exact: bool, scaled: int) -> np.ndarray:
        """The mean |h|² of each of the first `users` over these matrices, in bounded memory.

        A large file is sampled unless `exact`. Unless `scaled` is 0, that many of the users are
        chosen from each matrix, and together are scaled to unit power.
        """
        sampled = self.large and not exact
        key = numbers, users, sampled, scaled
        if key not in self._powers:
            self._powers[key] = self._measure_power(numbers, users, sampled, scaled)
        return self._powers[key]

    def _measure_power(self, numbers: range, users: int, sampled: bool, scaled: int) -> np.ndarray:
        total = np.zeros(users)
        num_read = 0
        silent = np.zeros(users + 1, int)
        for run in self._runs(numbers, sampled):
            gains = self[run][..., :users]
            with np.errstate(over="ignore"):
                power = (gains.real**2 + gains.imag**2).mean(1)
            if not power.max() < 1e290:  # their sum must be finite too
                raise ValueError(f"{self.path} has gains too large to square; scale them down")
            silent += np.bincount((power == 0).sum(1), minlength=users + 1)
            if scaled:
                power = _scaled_power(power, scaled)
            total += power.sum(0)
            num_read += len(run)
        if len(numbers) == len(self):
            self._report_zeros(silent, num_read)
        return total / num_read

    def _runs(self, numbers: range, sampled: bool) -> Iterator[np.ndarray]:
        """Runs of consecutive `numbers`: all of them, or a few short ones spread evenly."""
        gains = math.prod(self.stored_size)
        if not sampled and len(numbers) * gains > _SURVEYED:
            raise TooLargeError(
                f"normalize=mean reads at most 2^36 gains, but {self.listing}; use normalize=matrix"
            )
        slab = _SLAB // 64 if sampled else _SLAB
        length = max(1, slab // gains)
        starts = numbers[::length]
        if sampled:
            starts = starts[:: math.ceil(len(starts) / _SAMPLE)]
        for start in starts:
            yield np.arange(start, min(start + length, numbers.stop))

    def _report_zeros(self, silent: np.ndarray, num_read: int) -> None:
        """`silent[k]` of the `num_read` matrices have k users whose gains are all zero."""
        zeros = silent[-1]
        if zeros == len(self):
            raise ValueError(f"all gains in {self.path} are zero, or too small to square")
        if zeros:
            log_once(
                logging.WARNING,
                f"{zeros} of {num_read} matrices read from {self.path} are all zero.",
            )
        partly = silent[1:-1].sum()
        if partly:
            log_once(
                logging.WARNING,
                f"{partly} of {num_read} matrices read from {self.path} have a user whose gains "
                "are all zero. No SNR helps that user, so error rates will level off.",
            )


def _indices_of(names: Sequence[str], axes: Sequence[str]) -> list[int]:
    """Where each of `names` stands among `axes`, in the order of `names`."""
    return [index for name in names for index, axis in enumerate(axes) if axis == name]


def _scaled_power(power: np.ndarray, chosen: int) -> np.ndarray:
    """`power [B, K]` with a mean of 1, times the chance that `chosen` users are not all silent."""
    mean = power.mean(1, keepdims=True)
    num_silent = (power == 0).sum(1, keepdims=True)
    picked = np.arange(chosen)  # before each pick, without replacement
    next_is_silent = (num_silent - picked).clip(0) / (power.shape[1] - picked)
    all_silent = next_is_silent.prod(1, keepdims=True)
    return power / np.where(mean > 0, mean, 1) * (1 - all_silent)


def _take(array: np.ndarray | Chunked, axes: list[int], index: np.ndarray) -> np.ndarray:
    """The entries at `index [len(axes), B]` along `axes`, as `[B, the other axes]`."""
    if not axes:
        return np.broadcast_to(arrays.read_whole(array), (index.shape[1], *array.shape))
    if isinstance(array, Chunked):
        return _take_by_chunk(array, axes, index)
    return np.moveaxis(array, axes, range(len(axes)))[tuple(index)]


def _take_by_chunk(array: Chunked, axes: list[int], index: np.ndarray) -> np.ndarray:
    """`_take` that reads each chunk once, however many of its matrices are asked for."""
    matrix_entries = math.prod(size for axis, size in enumerate(array.shape) if axis not in axes)
    longest_side = max(1, int((_SLAB / matrix_entries) ** (1 / len(axes))))
    sides = np.minimum([array.chunks[axis] for axis in axes], longest_side)
    chunk_index = index // sides[:, None]
    order = np.lexsort(chunk_index)
    chunk_changes = np.diff(chunk_index[:, order]).any(0)
    pieces = []
    for group in np.split(order, 1 + np.flatnonzero(chunk_changes)):
        wanted = index[:, group]
        low = wanted.min(1)
        high = wanted.max(1) + 1
        box = [slice(None)] * len(array.shape)
        for axis, start, stop in zip(axes, low, high, strict=True):
            box[axis] = slice(start, stop)
        pieces.append(_take(array[tuple(box)], axes, wanted - low[:, None]))
    return np.concatenate(pieces)[np.argsort(order)]


def _listing(path: Path, variables: Mapping[str, Variable]) -> str:
    entries = [f"{name} {variable}" for name, variable in variables.items()]
    if not entries:
        return f"{path} holds no array"
    if len(entries) > _LISTED:
        entries = [*entries[:_LISTED], f"{len(entries) - _LISTED} more"]
    return f"{path} holds {', '.join(entries)}"


def _has_numbers(variable: Variable) -> bool:
    return variable.numeric and 0 not in variable.shape


def _may_be_gains(variable: Variable) -> bool:
    """Real numbers and vectors are rather a carrier frequency or a list of SNRs."""
    long_axes = [size for size in variable.shape if size > 1]
    return variable.complex or len(long_axes) > 1


def _guess_names(variables: Mapping[str, Variable], listing: str) -> list[str]:
    """The only variable that can be channels, or the only real and imaginary pair.

    Cell arrays count only where no plain array does.
    """
    numeric = [name for name, variable in variables.items() if _has_numbers(variable)]
    likely = [name for name in numeric if _may_be_gains(variables[name])]
    outside_cells = [name for name in likely if not variables[name].in_cell]
    names = outside_cells or likely or numeric
    if not names:
        raise ValueError(f"found no numeric array: {listing}")
    if len(names) == 1:
        _check_guess(names[0], variables, listing)
        return names
    if len(names) == 2 and not any(variables[name].complex for name in names):
        for real, imag in (names, names[::-1]):
            if _are_parts(real.lower(), imag.lower()):
                return [real, imag]
    raise ValueError(
        "set variable=NAME, variable=[REAL,IMAG] for split parts, or variable=[A,B,...] with "
        f"variable_axis=user for one array per user: {listing}"
    )


def _check_guess(name: str, variables: Mapping[str, Variable], listing: str) -> None:
    """Refuse an array that stands beside likelier gains, which are in a cell or cannot be read."""
    guess = variables[name]
    is_stack = sum(size > 1 for size in guess.shape) > 2
    for other_name, other in variables.items():
        if other_name == name or not other.num_entries:
            continue
        if other.numeric and not _may_be_gains(other):
            continue
        is_larger = other.num_entries > guess.num_entries and not is_stack
        is_likelier = other.complex and is_larger
        if not guess.complex:
            is_likelier = other.complex or is_larger
        if is_likelier:
            raise ValueError(
                f"the gains seem to be {other_name} {other}, rather than {name}; "
                f"set variable=NAME to choose: {listing}"
            )
        if is_larger and other.obstacle:
            log_once(
                logging.WARNING, f"Taking {name} for the gains, and not {other_name}: {listing}"
            )


def _are_parts(real: str, imag: str) -> bool:
    """Whether two names differ as `H_re` and `H_im` do, at their start or their end."""
    for real_mark, imag_mark in _PAIRS:
        if real.endswith(real_mark) and imag == real.removesuffix(real_mark) + imag_mark:
            return True
        if real.startswith(real_mark) and imag == imag_mark + real.removeprefix(real_mark):
            return True
    return False


def _select(variables: Mapping[str, Variable], layout: FileLayout, listing: str) -> _Selection:
    """The arrays with the gains, and the names of their axes."""
    names = layout.names or _guess_names(variables, listing)
    for name in names:
        if name not in variables or not _has_numbers(variables[name]):
            raise ValueError(f"variable must name an array of numbers, got {name!r}: {listing}")
    parts = [variables[name] for name in names]
    list_axis = layout.variable_axis
    if list_axis != "part":
        stacked = arrays.stack(parts, (len(parts),))
        if not stacked.numeric:
            raise ValueError(f"variable_axis={list_axis} needs arrays of one shape: {listing}")
        default = tuple(axis for axis in _DEFAULT_AXES if axis != list_axis)
        axes = _name_axes(parts[0], layout.axes, default, listing)
        return _Selection([stacked], (list_axis, *axes))
    if len(parts) == 2:
        real, imag = parts
        if real.complex or imag.complex or real.shape != imag.shape:
            raise ValueError(
                "variable=[REAL,IMAG] needs two real arrays of one shape; for one array per user, "
                f"set variable_axis=user: {listing}"
            )
    return _Selection(parts, _name_axes(parts[0], layout.axes, _DEFAULT_AXES, listing))


def _name_axes(
    variable: Variable, axes: tuple[str, ...] | None, default: tuple[str, ...], listing: str
) -> tuple[str, ...]:
    """The user's `axes`, or else `default` with or without `count`, if they fit `variable`."""
    ndim = len(variable.shape)
    without_count = tuple(axis for axis in default if axis != "count")
    if axes is not None:
        names = axes
    elif ndim == len(default):
        names = default
    elif ndim == len(without_count):
        names = without_count
    else:
        names = ()
    # MATLAB drops trailing axes of size 1.
    dropped = variable.matlab and len(names) > ndim and "part" not in names[ndim:]
    if names and (len(names) == ndim or dropped):
        return names
    message = (
        f"axes must name each of the {ndim} axes as one of {', '.join(AXES)}; "
        f"got {list(axes) if axes else axes}: {listing}"
    )
    if ndim == 7:
        message += _SIONNA_HINT
    raise ValueError(message)
