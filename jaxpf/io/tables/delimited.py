"""Delimited text to cells."""

import csv
import re
from collections.abc import Iterator
from itertools import filterfalse, islice, pairwise

from jaxpf.io.tables.cells import COMMENT, MISSING, is_number, is_value
from jaxpf.io.tables.errors import TableError, option, quote
from jaxpf.io.tables.grid import SAMPLE_ROWS, Row, check_size
from jaxpf.io.tables.options import rows_in

_SINGLE = "\0"  # The delimiter of a file with one column: no decoded text holds it.


def read_delimited(
    text: str, delimiter: str | None, decimal: str | None, headerless: bool, skip: list[str]
) -> tuple[list[Row], str]:
    """The rows of a text, and its delimiter, which is found unless it is given or declared on a `sep=` line."""
    check_size(cells=text.count("\n"))
    lines = text.removesuffix("\n").split("\n")
    skipped = rows_in(skip, len(lines))
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        lines[0], delimiter = "", delimiter or declared[1]
    if delimiter is None:
        kept = (line[:2000] for number, line in enumerate(lines, 1) if line.strip() and number not in skipped)
        top = list(islice(kept, 100 * SAMPLE_ROWS))
        plain = list(filterfalse(COMMENT.match, top))
        sample = (plain if re.search(r"\d", "".join(plain[1:])) else top)[:SAMPLE_ROWS]
        delimiter = _likeliest_delimiter(sample)
        if delimiter in ", " and not headerless and _is_one_column(sample, delimiter, decimal):
            delimiter = _SINGLE
    if delimiter == _SINGLE:
        lines = ["NA" if line == '""' else line for line in lines]  # As pandas writes a lone NaN.
    elif delimiter == " ":
        lines = [re.sub(r"[ \t]+", " ", line).strip(" ") for line in lines]
    check_size(cells=len(lines) + sum(line.count(delimiter) for line in lines))
    return list(_records(lines, delimiter, skipped)), delimiter


def _records(lines: list[str], delimiter: str, skipped: set[int]) -> Iterator[Row]:
    # Unlike pandas.read_csv, this keeps each row's length and line, and tells an empty line from an empty cell.
    end_note = re.compile(rf"((?:^|{re.escape(delimiter)}) *[-+]?[\d.,]*\d) +(?={COMMENT.pattern})#.*")
    at = 0
    while at < len(lines):
        line, length = lines[at], 1
        if delimiter == " " and re.match(r"[#%]+ ", line):  # It may be the header, as in "% year, month, value".
            first, *rest = re.split(r",? (?!\()", line.partition(" ")[2])
            cells = [f"# {first}", *rest]
        elif '"' not in line or (at + 1 in skipped and delimiter + '"' not in line):
            cells = (end_note.sub(r"\1", line) if " #" in line else line).split(delimiter)
        else:
            cells, length = _quoted_record(lines, at, delimiter, lenient=at + 1 in skipped)
        yield Row.of(at + 1, map(str.strip, cells), quoted=line.startswith('"'))
        lines[at], at = "", at + length  # A line that is split need not stay in memory.


def _quoted_record(lines: list[str], at: int, delimiter: str, lenient: bool) -> tuple[list[str], int]:
    """The cells of a record with quotation marks, and the number of its lines."""
    line = lines[at].strip()
    following = (lines[later] + "\n" for later in range(at, at + 1 if COMMENT.match(line) else len(lines)))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error as error:
        is_banner = line[0] == line[-1] == '"' and f'"{delimiter}"' not in line
        if lenient or is_banner or COMMENT.match(line):
            return [line], 1
        raise TableError(
            f"row {at + 1} cannot be split into cells ({error}). Look there for a quotation mark that is not closed, "
            f"leave it out with {option('skip_rows', [at + 1])}, or name the separator with {option('delimiter')}."
        ) from None


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True))]


def _likeliest_delimiter(sample: list[str]) -> str:
    def support(delimiter: str) -> int:
        rows = (_split(line, delimiter) for line in sample)
        return sum(len(row) > 1 and any(map(is_value, row)) and not row[0].endswith((",", ";")) for row in rows)

    counts = {delimiter: support(delimiter) for delimiter in "\t;|, "}
    if counts[" "] < sum(is_value(line.strip()) for line in sample):
        counts[" "] = 0
    # Commas and spaces also occur inside numbers and dates, so a rarer mark wins with less support.
    best = max(counts.values())
    return next(delimiter for delimiter, count in counts.items() if 2 * count >= best) if best else _SINGLE


def _is_figure(line: str) -> bool:
    return is_number(line.removesuffix("%").rstrip())


def _is_one_column(sample: list[str], delimiter: str, decimal: str | None) -> bool:
    """Whether the comma of 12,5 or the space of 1 250 is part of a number."""
    lines = [line.strip() for line in sample]
    first = next((position for position, line in enumerate(lines) if _is_figure(line)), len(lines))
    body = [line for line in lines[first:] if line not in MISSING]
    cut = [line for line in body if delimiter in line]
    if not cut or not all(map(_is_figure, cut)):
        return False
    if first == 0:
        return delimiter == decimal
    if len(_split(lines[first - 1], delimiter)) > 1 and (delimiter == "," or len(cut) == len(body)):
        return False
    # One name stands over the numbers. It is a title instead if they could be a time and a value.
    leading = [re.sub(r"\D", "", line.split(delimiter)[0]).zfill(20) for line in cut]
    if decimal is None and len(cut) == len(body) and all(before < after for before, after in pairwise(leading)):
        raise TableError(
            f"{quote(cut[0])} may be one number or two. For one, give the decimal mark, as in "
            f"{option('decimal', ',')}; for two columns without names, use {option('header', False)}."
        )
    return True
