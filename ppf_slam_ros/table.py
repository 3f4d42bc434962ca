"""Tables of numbers as people, loggers and spreadsheets save them. What could mean two things is refused."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ppf_slam_ros.errors import SlamError

Units = Mapping[str, float]
METRES: Units = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
SECONDS: Units = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
RADIANS: Units = {"rad": 1.0, "radians": 1.0, "deg": math.pi / 180, "degrees": math.pi / 180, "°": math.pi / 180}

_LINES_TO_SNIFF = 200
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|[-+]?nan", re.IGNORECASE)
_PREFIX = r"(?:.*_)?"


class Column(NamedTuple):
    names: str  # a regular expression for its title, in lower case with _ between the words
    units: Units = {}
    stand_ins: str = ""  # titles that mean it only where no column has one of those names


POSITION = {
    axis: Column(rf"[tp]?_?{axis}|{axis}_pos(ition)?|{_PREFIX}(pos|position|translation|p_rs_r)_?{axis}", METRES, word)
    for axis, word in zip("xyz", ("east(ing)?", "north(ing)?", "up|height|elevation"), strict=True)
}
QUATERNION = {f"q{axis}": Column(rf"{_PREFIX}(q|quat|quaternion|orientation|rotation|q_rs)_?{axis}") for axis in "xyzw"}


class Table:
    """The rows of `text`. Titles above the header, comments and empty rows are passed over."""

    def __init__(self, text: str, columns: Mapping[str, Column]) -> None:
        self._text, self._columns = text.replace("\u00a0", " "), columns
        head = [line for line in itertools.islice(self._lines(), _LINES_TO_SNIFF) if not line.lstrip().startswith("#")]
        # By the count of rows that hold numbers. A comma can also be part of a number, so it loses a tie.
        self.delimiter = max(";\t| ,", key=lambda mark: sum(_is_data(_split(line, mark)) for line in head))
        self._places: dict[str, tuple[int, float]] = {}  # by column: its index, and its unit in SI
        self._marks: dict[str, str] = {}  # for each decimal mark met, an example
        self._comma_is_decimal = self.delimiter == ";"
        self._start = self.width = 0
        self.has_header = False
        self._find_header()

    def __contains__(self, column: str) -> bool:
        return column in self._places

    def assume(self, columns: Sequence[str]) -> None:
        """Name the columns of a table that has no header."""
        self._places = {name: (index, 1.0) for index, name in enumerate(columns)}

    def require(self, *columns: str) -> None:
        if missing := [name for name in columns if name not in self]:
            raise SlamError(f"its header names no column {', '.join(missing)}; it needs {', '.join(columns)}")

    def rows(self, ragged: bool = False) -> Iterator[tuple[int, list[str]]]:
        """The line number and cells of each row. Unless `ragged`, a row whose cells may have shifted is refused."""
        for line, cells in self._cells():
            if line < self._start or _is_comment(cells):
                continue
            too_few = self.delimiter == " " and len(cells) < self.width  # spaces cannot show which cell is empty
            if not ragged and (too_few or any(cells[self.width :])):
                raise SlamError(f"line {line}: it has {len(cells)} cells, where {self.width} are expected")
            yield line, cells
        if "," in self._marks and not self._comma_is_decimal:
            raise SlamError(f"{self._marks[',']} may have a decimal comma or a thousands mark; use decimal points")

    def text(self, cells: Sequence[str], column: str) -> str:
        index = self._places[column][0] if column in self else len(cells)
        return cells[index] if index < len(cells) else ""

    def number(self, line: int, cells: Sequence[str], column: str) -> float:
        """In SI units."""
        text = self.text(cells, column)
        try:
            value = float(text.replace(",", ".").replace("\u2212", "-").replace("_", "?"))
        except ValueError:
            cause = f"must be a number, not {text!r:.40}" if text else "is empty"
            raise SlamError(f"line {line}: {column} {cause}") from None
        if "," in text or "." in text and "." not in self._marks:
            self._note_decimal_mark(line, text)
        return value * self._places[column][1]

    def _note_decimal_mark(self, line: int, text: str) -> None:
        self._marks.setdefault("," if "," in text else ".", f"{text!r:.40} on line {line}")
        if len(self._marks) > 1:
            raise SlamError(f"{' and '.join(self._marks.values())} have different decimal marks; use points only")
        if "," in text and not re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}", text):
            self._comma_is_decimal = True

    def _lines(self) -> Iterator[str]:
        return (match[0] for match in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", self._text))

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        if self.delimiter == " ":
            numbered = ((line, _words(text)) for line, text in enumerate(self._lines(), 1))
            yield from ((line, cells) for line, cells in numbered if cells)
            return
        lines = (_uncommented(text) for text in self._lines())
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                if any(cells := [cell.strip() for cell in row]):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise SlamError(f"line {reader.line_num}: not valid CSV: {error}") from None

    def _find_header(self) -> None:
        """The last line above the numbers that names columns. Loggers often write it as a comment."""
        above: list[str] = []
        for line, cells in self._cells():
            is_comment, titles = _is_comment(cells), _titles(cells, self.delimiter)
            places = self._find_columns(titles)
            # A comment in prose may mention x and y too, but not as half of its words.
            if len(places) >= (max(3, len(titles) / 2 if self.delimiter == " " else 0) if is_comment else 2):
                self._places, self.width, self.has_header = places, len(titles), True
            elif not is_comment and (self.has_header or _is_data(cells)):
                if not self.has_header and len(above) == len(cells) and sum(map(bool, above)) > 1:
                    raise SlamError(
                        f"{' '.join(above)!r:.60} is neither a row of numbers nor a header that names x and y"
                    )
                self._start, self.width = line, self.width or len(cells)
                return
            elif not is_comment:
                above = cells
        raise SlamError("it has no row of numbers")

    def _find_columns(self, titles: Sequence[str]) -> dict[str, tuple[int, float]]:
        places = self._match(titles, self._columns)
        missing = {name: column for name, column in self._columns.items() if column.stand_ins and name not in places}
        return places | self._match(titles, {name: Column(c.stand_ins, c.units) for name, c in missing.items()})

    @staticmethod
    def _match(titles: Sequence[str], columns: Mapping[str, Column]) -> dict[str, tuple[int, float]]:
        places: dict[str, tuple[int, float]] = {}
        for (index, title), (name, column) in itertools.product(enumerate(titles), columns.items()):
            bare, *bracketed = re.split(r"[(\[]", title.lower(), maxsplit=1)
            words, unit = re.findall(r"[^\W_]+", bare), "".join(bracketed).strip(")] ")
            if not unit and len(words) > 1 and words[-1] in column.units:
                unit = words.pop()
            if not re.fullmatch(column.names, "_".join(words)):
                continue
            if unit and column.units and unit not in column.units:
                raise SlamError(f"the column {title!r:.40} must be in one of: {', '.join(column.units)}")
            if name in places:
                raise SlamError(f"both {titles[places[name][0]]!r:.40} and {title!r:.40} could be {name}; rename one")
            places[name] = (index, column.units.get(unit, 1.0))
        return places


def _uncommented(line: str) -> str:
    return line if "#" not in line or '"' in line else re.sub(r"(?<=\S)\s+#\s.*", "", line)


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in (line if line.lstrip().startswith("#") else line.partition("#")[0]).split()]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return _words(line)
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _titles(cells: list[str], delimiter: str) -> list[str]:
    if delimiter == " ":  # "# x (m) y (m)" is two titles
        return re.sub(r" (?=[(\[])", "", re.sub(r"^[#%]+ ?(\w+: )?", "", " ".join(cells))).split()
    return cells


def _is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", cells[0])  # a spreadsheet's errors


def _is_data(cells: Sequence[str]) -> bool:
    """Three numbers side by side, or two with no other cell but an id."""
    kinds = "".join("n" if _NUMBER.fullmatch(cell) and not cell.endswith(",") else "t" for cell in cells if cell)
    return "nnn" in kinds or kinds in ("tnn", "nn")
