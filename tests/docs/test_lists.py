"""The manual's lists of results and marks follow from the records. Run this file to write them anew."""

import re
from pathlib import Path

from aiida_longwave.properties.catalogue import PROPERTIES
from aiida_longwave.properties.marks import MARKS

PAGE = Path(__file__).resolve().parents[2] / "docs" / "results.md"


def results(records):
    rows = [["Name", "Meaning", "Indices", "Unit", "Scalars"], ["---"] * 5]
    for before, record in zip([None, *records], records, strict=False):
        indices = "as above" if before and record.indices and record.indices == before.indices else record.indices
        scalars = ", ".join(f"`{scalar.name}`" for scalar in record.scalars)
        rows.append([f"`{record.name}`", record.about, indices, record.unit, scalars])
    return rows


def with_lists(text):
    lists = {
        "results": results([record for record in PROPERTIES.values() if not record.sheet]),
        "sheets": results([record for record in PROPERTIES.values() if record.sheet]),
        "marks": [["Mark", "Set when"], ["---"] * 2, *([f"`{mark}`", meaning] for mark, meaning in MARKS.items())],
    }
    for name, rows in lists.items():
        table = "".join(f"| {' | '.join(row)} |\n".replace("|  |", "| |") for row in rows)
        text, count = re.subn(rf"(?<=<!-- {name} -->\n)(\|.*\n)*", lambda _, table=table: table, text)
        assert count == 1, name
    return text


def test_the_lists_are_todays():
    assert PAGE.read_text() == with_lists(PAGE.read_text()), f"run python {Path(__file__).name}"


if __name__ == "__main__":
    PAGE.write_text(with_lists(PAGE.read_text()))
