"""Models as text: a matrix of numbers, or a run of them in lines of any length."""

from pathlib import Path

from parwri.io.models.stored import Stored
from parwri.io.text.cells import read_sheet, split_heading


def open_text(path: Path, stream: bool) -> Stored:
    """Lines of unequal length are a fault, unless the caller knows the shape (`stream`)."""
    sheet = read_sheet(path)
    _, rows = split_heading(sheet)
    values = sheet.numbers(rows)
    width = len(rows[0].cells)
    uneven = next((row for row in rows if len(row.cells) != width), None)
    if uneven and not stream:
        raise sheet.fault(
            uneven,
            f"{len(uneven.cells)} values, but line {rows[0].line} has {width}; "
            "if the lines are not the model's rows, state its `shape` and `order`",
        )
    if not uneven:
        values = values.reshape(len(rows), width)
    return Stored("text", values.shape, lambda: values)
