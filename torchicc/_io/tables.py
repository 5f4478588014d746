"""The tables of numbers in a text file, as plotting tools, digitisers and spreadsheets write them.

This module finds cells, headers and the breaks between tables. What a column means is left to the
caller, who only says which names mark a header.
"""

import csv
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from torchicc._io.spreadsheets import decode

log = logging.getLogger(__name__)

_DELIMITERS = ";\t|&, "
_NUMBER = re.compile(
    r"'?[-+\u2212]?(\d+(?:[.,]\d+)*\.?|[.,]\d+)(e[-+\u2212]?\d+)?\s?%?", re.IGNORECASE
)
_GAP = re.compile(
    r"|[-+]?nan|n/?a|<na>|null|none|missing|[-–—?]+|#(n/a|[a-z/0]+[!?])", re.IGNORECASE
)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%]*")
_REMARK = re.compile(r"((?<=[\s\d])#|\s//|\s%(?=\s*[^\W\d]))(?!N/A|[A-Z/0]+[!?])[^\"]*$")
_RULE = re.compile(r"[-=+|:_ ]{3,}|\\(hline|toprule|midrule|bottomrule)")
_COORDINATES = re.compile(r"\(([^(),]+),([^(),]+)\)")
_UNIT = re.compile(r"[(\[].*[)\]]|in|/|dB|%", re.IGNORECASE)
_IN_UNITS = re.compile(r"\W*(db|lin|linear)?\W*", re.IGNORECASE)
_MOST_HEADER_LINES = 64  # above a table, among which its header is sought

IsName = Callable[[str], bool]


class Row(NamedTuple):
    """A line of the file, counted from 1, and its cells."""

    line: int
    cells: list[str]


@dataclass
class Table:
    """Rows of equal length under one header."""

    rows: list[Row]
    names: list[str] = field(default_factory=list)
    """The header's name of each column, with its unit. It may be empty."""
    groups: list[str] = field(default_factory=list)
    """What a row above the header calls each column, as a digitiser names its curves."""
    title: str = ""
    """The last line of text above the rows, apart from the header."""


class _Line(NamedTuple):
    number: int
    text: str
    """Without the mark of a comment."""
    is_comment: bool


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or holds what some tool writes for a missing value."""
    return bool(_GAP.fullmatch(cell))


def is_counter(cells: Sequence[str]) -> bool:
    """Whether these cells count up from 0 or from 1, as an index does."""
    start = int(cells[0] == "1")
    return all(cell == str(count) for count, cell in enumerate(cells, start))


def read_lines(path: Path) -> list[str]:
    """The lines of a text file, whatever ends them."""
    lines = re.split(r"\r*\n|\r", decode(path))
    return [line.strip(" \xa0\ufeff\x1a") for line in lines]


def find_tables(
    source: object, texts: Sequence[str], is_abscissa: IsName, is_ordinate: IsName
) -> list[Table]:
    """The tables in these lines. A number outside them gets a warning that names the `source`.

    A header is known by the names that `is_abscissa` and `is_ordinate` accept.
    """
    lines = _plain_lines(texts)
    delimiter = max(_DELIMITERS, key=lambda delimiter: _score(lines, delimiter))
    return _Parser(source, delimiter, is_abscissa, is_ordinate).tables(lines)


def _plain_lines(texts: Sequence[str]) -> list[_Line]:
    """The lines without remarks, rules, and the brackets of TeX and MATLAB."""
    lines: list[_Line] = []
    for number, text in enumerate(texts, 1):
        comment = _COMMENT.match(text)
        if comment:
            lines.append(_Line(number, text[comment.end() :].strip(" "), True))
            continue
        if lines and _continues(lines[-1], text):
            lines[-1] = lines[-1]._replace(text=f"{lines[-1].text} {text}")
            continue
        text = _REMARK.sub("", text).removesuffix("\\hline").rstrip(" ").removesuffix("\\\\")
        points = _coordinates(text)
        if points:
            lines += [_Line(number, point, False) for point in points]
        elif not _RULE.fullmatch(text):
            lines.append(_Line(number, _without_brackets(text), False))
    return lines


def _continues(last: _Line, text: str) -> bool:
    """Whether `text` ends a quoted cell, as a spreadsheet writes a header of two lines."""
    is_open = not last.is_comment and last.text.count('"') % 2 == 1
    return is_open and '"' in text and len(last.text) < 1000


def _coordinates(text: str) -> list[str]:
    """The points of pgfplots' `coordinates {(0,0.1) (2,0.01)}`, one on a line."""
    points = [(x.strip(), y.strip()) for x, y in _COORDINATES.findall(text)]
    if not points or not all(is_number(x) and (is_number(y) or is_gap(y)) for x, y in points):
        return []
    rest = _COORDINATES.sub("", text).rpartition("{")[2]
    if rest.strip("}; \t"):  # a title such as "The (7,4) code"
        return []
    lines = [f"{x},{y}" for x, y in points]
    return [*lines, ""] if "}" in rest else lines


def _without_brackets(text: str) -> str:
    """A row of a MATLAB matrix, or of a printed array, as plain cells."""
    bare = text.lstrip("[ ").rstrip("]; ")
    if ";" not in bare and re.fullmatch(r"[-+.\deE]+([ ,\t]+[-+.\deE]+)+", bare):
        return bare
    return text.strip(" ")


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        text = re.sub(r"\s+", " ", text).strip()
    row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def _score(lines: Sequence[_Line], delimiter: str) -> int:
    """The lines that this delimiter splits into numbers, with no two left in one cell."""
    score = 0
    for line in lines:
        if line.is_comment or (delimiter != " " and delimiter not in line.text):
            continue
        cells = _cells(line.text, delimiter)
        others = [cell for cell in cells if not is_number(cell)]
        is_clean = not any(re.fullmatch(r"(?=.*\d)[-+\d.,;|&\seE%]+", cell) for cell in others)
        if is_clean and len(cells) - len(others) >= 2:
            score += 1
    return score


class _Run(NamedTuple):
    """Rows that follow each other, and the lines between them and the rows before."""

    above: list[_Line]
    rows: list[Row]


class _Parser:
    def __init__(
        self, source: object, delimiter: str, is_abscissa: IsName, is_ordinate: IsName
    ) -> None:
        self.source = source
        self.delimiter = delimiter
        self.is_abscissa = is_abscissa
        self.is_ordinate = is_ordinate

    def cells(self, line: _Line) -> list[str]:
        return _cells(line.text, self.delimiter)

    def tables(self, lines: list[_Line]) -> list[Table]:
        transposed = self.transposed(lines)
        if transposed:
            return [transposed]
        tables: list[Table] = []
        last_header: list[str] = []
        last_run = _Run([], [])
        for run in self.runs(lines):
            table = self.table(run, last_header)
            if tables and not _is_new(table, run, tables[-1], last_run):
                tables[-1].rows += table.rows
            else:
                tables.append(table)
            last_header = tables[-1].names
            last_run = run
        return [_rectangular(table, self.delimiter) for table in tables]

    def transposed(self, lines: list[_Line]) -> Table | None:
        """A table with a row for the abscissa and for each curve, each after its name."""
        rows = []
        for line in lines:
            cells = self.header_cells(line.text, self.delimiter)
            if not line.is_comment and any(map(is_number, cells[1:])):
                rows.append(Row(line.number, cells))
        if len(rows) < 2 or not self.is_abscissa(rows[0].cells[0]):
            return None
        for _, (name, *values) in rows:
            if is_number(name) or is_gap(name) or _texts(values):
                return None
        width = max(len(row.cells) for row in rows)
        if len(rows) * width > 4 * sum(len(row.cells) for row in rows):
            return None
        names, *columns = zip(*(_padded(row.cells, width) for row in rows), strict=True)
        filled = [list(column) for column in columns if any(column)]
        return Table([Row(rows[0].line, cells) for cells in filled], list(names), [""] * len(names))

    def runs(self, lines: list[_Line]) -> list[_Run]:
        runs = [_Run([], [])]
        start = self.start(lines)
        has_labels = False  # in the first column, where they may look like an abscissa's name
        for index, line in enumerate(lines):
            cells = self.cells(line)
            is_row = self.is_row(cells) or (has_labels and sum(map(is_number, cells)) > 1)
            if not is_row and self.is_header(cells):
                has_labels = not self.is_abscissa(next(filter(None, cells)))
            if is_row and not line.is_comment and index >= start:
                runs[-1].rows.append(Row(line.number, cells))
                continue
            if runs[-1].rows:
                runs.append(_Run([], []))
            runs[-1].above.append(line)
        if not runs[-1].rows:
            self.warn_of_numbers(runs.pop().above)
        return runs

    def start(self, lines: list[_Line]) -> int:
        """Where a header ends the preamble, whose settings may look like rows."""
        for index, line in enumerate(lines):
            cells = self.cells(line)
            if self.is_header(cells) and not line.is_comment:
                return index
            is_row = not line.is_comment and sum(map(is_number, cells)) > 1
            has_holes = not any(cells[1::2])  # as where a digitiser's curves are called 4 and 8
            if is_row and not has_holes and not _texts(cells):
                break
        return 0

    def is_header(self, cells: list[str]) -> bool:
        """Curves may have numbers for names, but then the abscissa's name comes first."""
        filled = [cell for cell in cells if cell]
        if len(filled) < 2:
            return False
        if any(map(is_number, filled)):
            return self.is_abscissa(filled[0])
        return any(map(self.is_abscissa, filled))

    def is_row(self, cells: list[str]) -> bool:
        num_numbers = sum(map(is_number, cells))
        texts = _texts(cells)
        if not num_numbers or self.is_header(cells):
            return False
        if not texts or is_number(cells[0]):
            return True
        if self.delimiter == " ":  # a sentence may hold numbers
            return num_numbers > len(texts)
        return True

    def table(self, run: _Run, last_header: list[str]) -> Table:
        """The rows of `run`, under the header above them or else under the last one."""
        above = [line for line in run.above if not all(map(is_gap, self.cells(line)))]
        table = Table(list(run.rows), last_header)
        header = self.header(run.above, run.rows, is_first=not last_header)
        if header is not None and header[0] in above:
            line, table.names = header
            index = above.index(line)
            del above[index]
            if index < len(above) and self.add_second_row(table, above[index]):
                del above[index]
            if index and self.add_groups(table, above[index - 1]):
                del above[index - 1]
        self.warn_of_numbers(above)
        if above:
            cells = self.cells(above[-1])
            table.title = " ".join(filter(None, cells)).removeprefix("Curve title: ")  # gnuplot
        return table

    def header(
        self, above: list[_Line], rows: list[Row], *, is_first: bool
    ) -> tuple[_Line, list[str]] | None:
        """Of the lines that fit the rows, the last one that is most like a header."""
        is_set_apart = is_first or any(not line.text for line in above)
        best = None
        best_rank = (False, False, False)
        for line in reversed(above[-_MOST_HEADER_LINES:]):
            for names in self.splits(line):
                has_abscissa = any(map(self.is_abscissa, names))
                has_ordinate = any(map(self.is_ordinate, names))
                if line.is_comment:  # it may be a note that has the right number of words
                    first = next(filter(None, names))
                    is_header = has_abscissa and has_ordinate
                    is_header |= is_set_apart and self.is_abscissa(first)
                    is_header |= is_first and has_ordinate and not self.is_ordinate(first)
                else:
                    is_units = all(_IN_UNITS.fullmatch(name) for name in names)
                    is_header = has_abscissa or (is_first and not is_units)
                rank = (has_abscissa, not line.is_comment, has_ordinate)
                if is_header and rank > best_rank and self.fits(names, rows, line):
                    best = line, names
                    best_rank = rank
        return best

    def splits(self, line: _Line) -> list[list[str]]:
        """The ways to read a line as names. A comment need not use the table's delimiter."""
        delimiters = self.delimiter
        if line.is_comment or delimiters in " \t":
            delimiters = self.delimiter.strip() + _DELIMITERS
        splits = []
        for delimiter in delimiters:
            if delimiter == " ":
                splits.append([name.strip('"') for name in re.split(r"\s{2,}", line.text)])
            splits.append(self.header_cells(line.text, delimiter))
        return [names for names in splits if sum(map(bool, names)) > 1]

    def header_cells(self, text: str, delimiter: str) -> list[str]:
        """Between blanks, a unit such as `(dB)` belongs to the name before it."""
        cells = _cells(text, delimiter)
        if delimiter != " ":
            return cells
        names: list[str] = []
        for cell in cells:
            if names and (_UNIT.fullmatch(cell) or names[-1].endswith(" /")):
                names[-1] += f" {cell}"
            else:
                names.append(cell)
        return names

    def fits(self, names: list[str], rows: list[Row], line: _Line) -> bool:
        """Where empty cells cannot show, there must be a name for each column but an index."""
        if not line.is_comment and self.delimiter != " " and self.delimiter in line.text:
            return names == self.cells(line)
        width = max(sum(map(bool, row.cells)) for row in rows)
        num_names = sum(map(bool, names))
        if self.delimiter == " " and num_names == width - 1 and _is_counter(rows):
            return True
        return num_names == width or len(names) == len(rows[0].cells)

    def add_second_row(self, table: Table, line: _Line) -> bool:
        """Below the names stand their units, or the curves that share a name."""
        cells = self.cells(line)
        if len(cells) != len(table.names):
            return False
        if any(re.fullmatch(r"(?i)\W*db\W*|\W*%\W*", cell) for cell in cells):
            pairs = zip(table.names, cells, strict=True)
            table.names = [f"{name} {unit}".strip() for name, unit in pairs]
            return True
        if line.is_comment or cells[0] or not all(cells[1:]):
            return False
        table.names = _merged(table.names)
        table.groups = cells
        return True

    def add_groups(self, table: Table, line: _Line) -> bool:
        """Above names that repeat stand those of their curves."""
        cells = self.cells(line)
        if (
            table.groups
            or line.is_comment
            or self.delimiter == " "
            or len(cells) > len(table.names)
        ):
            return False
        is_title = sum(map(bool, cells)) < 2
        is_pair_of_curve = [name.lower() for name in table.names] == ["x", "y"]
        if is_title and not is_pair_of_curve:
            return False
        if len(set(table.names)) == len(table.names) and not is_pair_of_curve:
            return False
        cells = _padded(cells, len(table.names))
        if not cells[0] and self.is_abscissa(table.names[-1]):  # the values come first
            table.groups = _merged(cells[::-1])[::-1]
        else:
            table.groups = _merged(cells)
        return True

    def warn_of_numbers(self, lines: list[_Line]) -> None:
        for line in lines:
            if not line.is_comment and any(map(is_number, self.cells(line))):
                message = "%s, line %d is no row of the table, and is passed over: %.60s"
                log.warning(message, self.source, line.number, line.text)


def _texts(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if not is_number(cell) and not is_gap(cell)]


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _merged(cells: list[str]) -> list[str]:
    """A name stands for the empty cells after it, as a spreadsheet exports a merged cell."""
    names = cells[:1]
    for cell in cells[1:]:
        names.append(cell or names[-1])
    return names


def _is_counter(rows: Sequence[Row]) -> bool:
    return is_counter([row.cells[0] for row in rows])


def _is_new(table: Table, run: _Run, last_table: Table, last_run: _Run) -> bool:
    """Whether rows after a break are another curve, or go on with the last."""
    if table.names != last_table.names or (table.groups and table.groups != last_table.groups):
        return True
    before = _first_numbers(last_run.rows)
    after = _first_numbers(run.rows)
    if len(before) < 2 or len(after) < 2:
        return False
    if all(line.is_comment for line in run.above):  # a note, unless the sweep starts again
        return after[0] in before
    overlaps = min(after) <= max(before) and min(before) <= max(after)
    both_have_titles = bool(table.title and last_table.title)
    return overlaps or (both_have_titles and sum(not line.text for line in run.above) > 1)


def _first_numbers(rows: Sequence[Row]) -> list[float]:
    numbers = []
    for row in rows:
        first = next(filter(is_number, row.cells))
        plain = first.replace("\u2212", "-").replace(",", ".").strip("'% \xa0\u202f")
        if plain.count(".") < 2:
            numbers.append(float(plain))
    return numbers


def _rectangular(table: Table, delimiter: str) -> Table:
    """`table` with rows and names of one length."""
    rows = table.rows
    names = table.names
    num_filled = {sum(map(bool, row.cells)) for row in rows}
    if delimiter == "\t" and len(num_filled) == 1 and sum(map(bool, names)) in (0, *num_filled):
        # Further tabs only align the columns.
        rows = [Row(row.line, list(filter(None, row.cells))) for row in rows]
        if not table.groups:
            names = list(filter(None, names))
    width = max(len(row.cells) for row in rows)
    if delimiter == " ":
        for row in rows:
            if 1 < len(row.cells) < width:
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} cells and another has {width}; "
                    "between blanks, write nan for a missing value"
                )
    if delimiter in " \t" and len(names) == width - 1 and _is_counter(rows):
        names = ["", *names]  # pandas and R print an index without a name
    for row in rows:
        if names and any(map(is_number, row.cells[len(names) :])):
            raise ValueError(f"line {row.line} has {len(row.cells)} cells, the header {len(names)}")
    width = max(width, len(names))
    if len(rows) * width > 2**20 + 8 * sum(len(row.cells) for row in rows):
        raise ValueError(f"its rows differ too much in length: one has {width} cells")
    rows = [Row(row.line, _padded(row.cells, width)) for row in rows]
    return Table(rows, _padded(names, width), _padded(table.groups, width), table.title)
