"""Where the table is among a file's rows: its title, header, units and data."""

import re
from collections.abc import Sequence

from jaxpf.io.tables.amounts import split_amount
from jaxpf.io.tables.cells import COMMENT, MISSING, is_date, is_value
from jaxpf.io.tables.errors import TableError, option, quote
from jaxpf.io.tables.grid import SAMPLE_ROWS, Row
from jaxpf.io.tables.names import fold, hints_at_time, is_unit, names_metadata, names_time
from jaxpf.io.tables.surroundings import Profile, drop_comments, end_table
from jaxpf.io.tables.wide import times_across

_FAILED_VALUE = re.compile(r"#[A-Z/0]+[!?]|[<>~] ?[-\d.,]+|=.+")  # Text that stands for a value, never for a name.


def split_header(
    rows: list[Row], header: int | bool | None, wanted: Sequence[str], missing: frozenset[str]
) -> tuple[Row | None, list[Row]]:
    """The row of names if there is one, and the rows of data with any blank rows among them."""
    rows = drop_comments(rows, header, missing)
    filled = [row for row in rows if row.cells]
    if not filled:
        raise TableError("the file is empty. Save or export it again.")
    top = _Top(filled[:SAMPLE_ROWS], missing)
    if header is None or header is False:
        named, above = top.find_header(wanted) if header is None else (None, top.title_rows() - 1)
    else:
        named = above = next((at for at, row in enumerate(filled) if header is True or header == row.number), -1)
        if named < 0:
            raise TableError(f"{option('header', int(header))} is a blank or absent row. Rows count from 1.")
    start = filled[above + 1].number if named is None else filled[above].number + 1
    heading = [row.cells for row in filled[: above + 1][-3:]]
    body = end_table([row for row in rows if row.number >= start], heading, missing)
    if not body:
        raise TableError("the file has no rows of data. Save or export it again.")
    return None if named is None else filled[named], body


class _Top:
    """The first rows that are not blank, judged by the columns in which the later of them hold values."""

    def __init__(self, rows: list[Row], missing: frozenset[str]) -> None:
        profile = Profile(rows, missing)
        self.rows, self.columns = rows, profile.columns
        self.numbers, self.cells = [row.number for row in rows], [row.cells for row in rows]
        self.values = [profile.values(row) for row in rows]
        self.texts = [{at: row.cells[at] for at in profile.texts(row)} for row in rows]
        # The first row with values and no text in their place, or else the first with any value.
        valued = [position for position, values in enumerate(self.values) if values]
        self.first_data = next((position for position in valued if not self.texts[position]), min(valued, default=1))

    def title_rows(self) -> int:
        """How many rows of a file without a header are a title: text alone, above data of several columns."""
        titles = (len(cells) == 1 and not values for cells, values in zip(self.cells, self.values, strict=True))
        return list(titles).index(False) if len(self.columns) > 1 else 0

    def find_header(self, wanted: Sequence[str]) -> tuple[int | None, int]:
        """The row of names, if there is one, and the last row above the data."""
        if not self.columns:
            return (None, -1) if all(cell in MISSING or split_amount(cell) for cell in self.cells[0]) else (0, 0)
        if self._starts_with_numbered_columns():
            return 0, 0
        labels = [at for at in range(self.first_data) if self._is_labels(at)]
        last, named = (labels[-1], self.texts[labels[-1]].keys()) if labels else (-1, set[int]())
        for at in range(last + 1, min(self.first_data + 1, len(self.cells) - 1)):  # The names may be times.
            across = times_across(self.cells[at]).keys()
            recurs = any(across <= times_across(cells).keys() for cells in self.cells[at + 1 : at + 4])
            if across - named and self.values[at] <= across and not recurs:
                return at, at
        if not labels:
            return None, -1
        folded = {fold(name) for name in wanted}
        if (above := self._header_above_metadata(labels, folded)) is not None:
            return above, self.first_data - 1
        run = [last]
        while run[0] - 1 in labels and self.numbers[run[0] - 1] == self.numbers[run[0]] - 1:
            run.insert(0, run[0] - 1)
        best = max(run, key=lambda at: self._merit(at, folded))
        if len(self.columns) > 1:
            set_apart = self.numbers[last + 1] > self.numbers[last] + 1
            is_sentence = self.rows[best].width == 1 and " " in self.cells[best][0]
            return None if best < self.title_rows() and (set_apart or is_sentence) else best, last
        # With one column of values, stray text in the first row of data looks just like a header under a title.
        if best > run[0] and not self._is_title(best - 1, best) and not folded & set(map(fold, self.cells[best])):
            either = f"row {self.numbers[best - 1]} or row {self.numbers[best]}"
            raise TableError(f"the header may be {either}. Give its number with {option('header')}.")
        return best, best + (best < last and all(map(is_unit, self.texts[best + 1].values())))

    def _header_above_metadata(self, labels: list[int], wanted: set[str]) -> int | None:
        """The row of names, if rows such as "Unit, USD" and "Decimals, 4" lie between it and dated rows of data."""
        if len(self.columns) < 2 or 0 not in self.columns or self.first_data >= len(self.cells):
            return None
        opening = self.cells[self.first_data][0]
        if not (is_date(opening) or re.fullmatch(r"\d{4}", opening)):
            return None
        full = [at for at in labels if self.columns - {0} <= self.texts[at].keys()]
        keys = [cells[0] for cells in self.cells[: self.first_data]]
        described = [at for at, key in enumerate(keys) if names_metadata(key)]
        if not full:
            return None
        # A row that follows all the metadata is a header below a preamble, if it says anything of time. Of two rows,
        # the first may well be a title.
        last = full[-1]
        is_block = last - full[0] >= 2 and self.numbers[last] - self.numbers[full[0]] == last - full[0]
        is_header = not keys[last] or hints_at_time(keys[last]) or not is_block
        if is_header and not any(at >= last for at in described):
            return None
        return max(full, key=lambda at: (len(wanted & set(map(fold, self.cells[at]))), names_time(keys[at]), -at))

    def _is_labels(self, position: int) -> bool:
        texts = self.texts[position].values()
        if not texts or any(map(_FAILED_VALUE.fullmatch, texts)):
            return False
        # Names may be numbers, as in "date,10,20" for depths, but "Date,2024-01-31" above the header is a note.
        return not self.values[position] or (position + 1 == self.first_data and any(map(names_time, texts)))

    def _merit(self, position: int, wanted: set[str]) -> tuple[int, ...]:
        cells = [cell for cell in self.cells[position] if cell]
        return (
            len(wanted & set(map(fold, cells))),
            not any(map(is_value, cells)),
            not all(map(is_unit, self.texts[position].values())),
            not COMMENT.match(cells[0]),
            len(set(self.texts[position].values())),
            any(map(names_time, cells)),
            position,
        )

    def _is_title(self, position: int, header: int) -> bool:
        above, below = self.cells[position], self.cells[header]
        is_sentence = len(above) == 1 and len(above[0].split()) > 2 and not re.search(r"\d", below[0])
        return is_sentence or len(above) < len(below) or bool(COMMENT.match(above[0]))

    def _starts_with_numbered_columns(self) -> bool:
        """Whether the first row is the 0, 1, 2... that pandas writes over columns without names."""
        first = self.cells[0]
        counting = tuple(str(number) for number in range(len(first)))
        if first == counting and any("." in cell for row in self.cells[1:3] for cell in row):
            raise TableError(
                f"row {self.numbers[0]} ({quote(', '.join(first))}) may be the names of the columns or data. Use "
                f"{option('header', self.numbers[0])} or {option('header', False)}."
            )
        return len(first) > 1 and first == ("", *counting[:-1])
