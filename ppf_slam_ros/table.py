"""Tables of numbers as people, loggers and spreadsheets save them. What could mean two things is refused."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ppf_slam_ros.errors import SlamError

Units = Mapping[str, float]


def _units(sizes: Mapping[str, float]) -> Units:
    return {name: size for names, size in sizes.items() for name in names.split()}


METRES = _units(
    {
        "m metres meters": 1.0,
        "cm centimetres centimeters": 0.01,
        "mm millimetres millimeters": 0.001,
        "in inch inches": 0.0254,
        "ft feet": 0.3048,
    }
)
SECONDS = _units({"s sec seconds": 1.0, "ms milliseconds": 1e-3, "us microseconds": 1e-6, "ns nanoseconds": 1e-9})
RADIANS = _units({"rad radians": 1.0, "deg degrees °": math.pi / 180})

_LONGEST_LINE = 2**17  # characters, as in the csv module. The numbers must also start within as many
_LINES_TO_SNIFF = 200
_ANGLE = re.compile(r"rot|angle|yaw|pitch|roll|heading|theta|azimuth|facing|orient|°|\b(deg|rad|r[xyz]\b)", re.I)
_NOT_OF_THE_COLUMNS = re.compile(r"size|wid[et]|accura|toleran|error|precis|resolution|round|nearest")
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
    """The rows of `text`. Titles above the header, comments and empty rows are passed over.

    `warnings` gathers what the user should be told, and is complete once the rows have been read.
    """

    def __init__(self, text: str, columns: Mapping[str, Column]) -> None:
        self._text, self._columns = text.replace("\u00a0", " ").rstrip("\0"), columns  # a power cut leaves zeros
        start = text[:_LONGEST_LINE].replace("\u00a0", " ").splitlines()
        head = [line for line in start if line.strip() and not line.lstrip().startswith("#")][:_LINES_TO_SNIFF]
        # By the count of rows that hold numbers. A comma can also be part of a number, so it loses a tie.
        self.delimiter = max(";\t| ,", key=lambda mark: sum(_is_data(_split(line, mark)) for line in head))
        self._places: dict[str, tuple[int, float | None]] = {}  # by column: its index, and its unit in SI if given
        self._titles: list[str] = []
        self._prose: dict[int, str] = {}  # by line: what stands above the numbers and is no header
        self.warnings: list[str] = []
        self._marks: dict[str, str] = {}  # for each decimal mark met, an example
        # The marks that cannot be for thousands. Semicolons go with decimal commas.
        self._decimal_marks = {"," if self.delimiter == ";" else "."}
        self._start = self.width = 0
        self.has_header = False
        self._find_header(len(start))
        self._take_units_from_prose()

    def __contains__(self, column: str) -> bool:
        return column in self._places

    def assume(self, columns: Sequence[str]) -> None:
        """Name the columns of a table that has no header."""
        self._places = {name: (index, None) for index, name in enumerate(columns)}
        self._take_units_from_prose()

    def unused(self) -> list[str]:
        """The titles of the columns that are not read."""
        used = {index for index, _ in self._places.values()}
        return [title for index, title in enumerate(self._titles) if title and index not in used]

    def note_unused_angles(self, cure: str) -> None:
        if angles := [f"{title!r:.40}" for title in self.unused() if _ANGLE.search(title.replace("_", " "))][:6]:
            what = (
                "the column {} looks like an angle, and is"
                if len(angles) == 1
                else "the columns {} look like angles, and are"
            )
            self.warnings.append(f"{what.format(', '.join(angles))} not used; {cure}")

    def require(self, *columns: str) -> None:
        if missing := [name for name in columns if name not in self]:
            raise SlamError(f"its header names no column {', '.join(missing)}; it needs {', '.join(columns)}")

    def rows(self, ragged: bool = False, logged: bool = False) -> Iterator[tuple[int, list[str]]]:
        """The line number and cells of each row. Unless `ragged`, a row whose cells may have shifted is refused.

        If the table was `logged` as it went, its last row may be cut off, and is then left out.
        """
        for (line, cells), following in itertools.pairwise(itertools.chain(self._cells(), [(0, [])])):
            if line < self._start or _is_comment(cells):
                continue
            if logged and not following[0] and self._is_cut(cells):
                self.warnings.append(f"line {line}, the last, is cut off and is left out")
                break
            too_few = self.delimiter == " " and len(cells) < self.width  # spaces cannot show which cell is empty
            if not ragged and (too_few or any(cells[self.width :])):
                raise SlamError(f"line {line}: it has {len(cells)} cells, where {self.width} are expected")
            yield line, cells
        if "," in self._marks.keys() - self._decimal_marks:
            raise SlamError(f"{self._marks[',']} may have a decimal comma or a thousands mark; use decimal points")
        if "." in self._marks.keys() - self._decimal_marks:
            self.warnings.append(f"{self._marks['.']} is read with a decimal point; if it marks thousands, remove it")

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
        if "," in text or "." in text and not ("." in self._marks and "." in self._decimal_marks):
            self._note_decimal_mark(line, text)
        return value * (self._places[column][1] or 1.0)

    def _is_cut(self, cells: Sequence[str]) -> bool:
        ends_in_number = any(index == self.width - 1 for index, _ in self._places.values())
        is_open = ends_in_number and self._text[-1] not in "\r\n" and not _NUMBER.fullmatch(cells[-1])
        return len(cells) < self.width or is_open

    def _take_units_from_prose(self) -> None:
        """As in "all lengths in mm". A unit in a column's own title wins, and a mere mention is only pointed out."""
        for units in (METRES, RADIANS, SECONDS):
            bare = [name for name, (_, unit) in self._places.items() if not unit and self._units_of(name) is units]
            mentions = [(line, *each) for line, text in self._prose.items() for each in _mentions(text, units)]
            others = [(line, unit, is_stated) for line, unit, is_stated in mentions if units[unit] != 1.0]
            if not (bare and others):
                continue
            line, unit, is_stated = max(others, key=lambda mention: mention[2])
            if is_stated and all(units[other] == units[unit] for _, other, _ in mentions):
                self._places.update({name: (self._places[name][0], units[unit]) for name in bare})
                self.warnings.append(f"line {line} gives '{unit}' as the unit, so that is taken for {', '.join(bare)}")
            else:
                self.warnings.append(
                    f"line {line} mentions '{unit}', yet '{next(iter(units))}' is taken for {', '.join(bare)}; "
                    f"if that is wrong, give the unit in the header, as in '{bare[0]} ({unit})'"
                )

    def _units_of(self, column: str) -> Units:
        return self._columns[column].units if column in self._columns else {}

    def _note_decimal_mark(self, line: int, text: str) -> None:
        self._marks.setdefault(mark := "," if "," in text else ".", f"{text!r:.40} on line {line}")
        if len(self._marks) > 1:
            raise SlamError(f"{' and '.join(self._marks.values())} have different decimal marks; use points only")
        if not re.fullmatch(r"\D?[1-9]\d{0,2}[.,]\d{3}", text):
            self._decimal_marks.add(mark)

    def _lines(self) -> Iterator[str]:
        for line, match in enumerate(re.finditer(r"[^\r\n]+(?:\r*\n|\r)?|\r?\n|\r", self._text), 1):
            if match.end() - match.start() > _LONGEST_LINE:
                raise SlamError(f"line {line} is longer than the limit of {_LONGEST_LINE} characters")
            yield match[0]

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

    def _find_header(self, last_line: int) -> None:
        """The last line above the numbers that names columns. Loggers often write it as a comment."""
        above: list[str] = []
        for line, cells in itertools.takewhile(lambda row: row[0] <= last_line, self._cells()):
            is_comment, titles = _is_comment(cells), _titles(cells, self.delimiter)
            places = self._find_columns(titles)
            # A comment in prose may mention x and y too, but not as half of its words.
            if len(places) >= (max(3, len(titles) / 2 if self.delimiter == " " else 0) if is_comment else 2):
                self._places, self._titles, self.width, self.has_header = places, titles, len(titles), True
            elif not is_comment and (self.has_header or _is_data(cells)):
                if not self.has_header and len(above) == len(cells) and sum(map(bool, above)) > 1:
                    raise SlamError(
                        f"{' '.join(above)!r:.60} is neither a row of numbers nor a header that names x and y"
                    )
                self._start, self.width = line, self.width or len(cells)
                return
            else:
                above, self._prose[line] = above if is_comment else cells, f"{self.delimiter} ".join(cells)
        raise SlamError(f"it has no row of numbers{' near its start' * (len(self._text) > _LONGEST_LINE)}")

    def _find_columns(self, titles: Sequence[str]) -> dict[str, tuple[int, float | None]]:
        places = self._match(titles, self._columns)
        missing = {name: column for name, column in self._columns.items() if column.stand_ins and name not in places}
        return places | self._match(titles, {name: Column(c.stand_ins, c.units) for name, c in missing.items()})

    @staticmethod
    def _match(titles: Sequence[str], columns: Mapping[str, Column]) -> dict[str, tuple[int, float | None]]:
        places: dict[str, tuple[int, float | None]] = {}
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
            places[name] = (index, column.units.get(unit))
        return places


def _mentions(prose: str, units: Units) -> Iterator[tuple[str, bool]]:
    """Each unit that a line names, and whether it states that as the unit in use. "165 mm tags" names none."""
    for clause in re.split(r"[,;.]\s(?!\s*\w+\W*$)", " ".join(prose.lower().split())):
        if _NOT_OF_THE_COLUMNS.search(clause):
            continue
        for match in re.finditer(r"(?<![\w'’/])[a-z]+(?![\w/])", clause):
            if (unit := match[0]) in units:
                before, after = clause[: match.start()][-20:], clause[match.end() :][:2]
                is_named = bool(re.search(r"\bunits?( are| is)?\W+$|[(\[]$", before))
                if unit == "in" and not (is_named and not after.strip(" )].,;")) or re.search(r"\d ?$", before):
                    continue
                yield unit, is_named or bool(re.search(r"\bin $", before))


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
