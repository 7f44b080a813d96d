"""`aiida-longwave results`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError
from .options import profile_option, writable
from .output import progress

OUTPUT: dict[str, Any] = {"type": click.Path(dir_okay=False, readable=False, path_type=Path), "callback": writable}
LONGEST_GROUP_NAME = 255


@click.command("results")
@click.option("--group", metavar="NAME", help="Default: every result of the profile.")
@click.option("--from", "folder", type=Path, metavar="FOLDER", help="The result files below it. It needs no profile.")
@click.option("--element", "elements", multiple=True, metavar="El", help="Crystals with this element. May repeat.")
@click.option("--space-group", metavar="N|SYMBOL", help="Such as 216 or F-43m.")
@click.option("--where", multiple=True, metavar="CONDITION", help="Such as 'gap > 1' or 'formula = PbTe'. May repeat.")
@click.option("--sort", metavar="COLUMN", help="Such as mu_plate, or 'abs(mu_plate)' for its size. Default: name.")
@click.option("--descending", is_flag=True, help="The largest first.")
@click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Only the first N rows.")
@click.option("--columns", metavar="A,B|all", help="For the terminal, the CSV and the page's table.")
@click.option("--csv", "csv_path", **OUTPUT, help="Write the table, by default with all columns. - is standard output.")
@click.option("--html", "html_path", **OUTPUT, help="Write one page to search, sort and plot the table.")
@click.option("--reports", is_flag=True, help="With --html: put each crystal's report and files into the page.")
@click.option("--sql", "url", metavar="URL", help="Write the table longwave_results, as to sqlite:///results.db.")
@profile_option
def command(
    group: str | None,
    folder: Path | None,
    profile: str | None,
    columns: str | None,
    csv_path: Path | None,
    html_path: Path | None,
    url: str | None,
    reports: bool,
    **query: Any,
) -> None:
    """List stored results, or a folder of result files, as a table, with the crystals that failed or still wait."""
    from ..io.whole_file import write_whole
    from ..reports.tables.columns import ALIASES, columns_of, headline, known_column
    from ..reports.tables.text import print_table, printable, render_csv, tally

    if folder is not None and (group, profile) != (None, None):
        raise InputError("--from reads files, and takes neither --group nor --profile")
    if url is not None:
        from ..reports.tables.sql import open_database, write_database

        database = open_database(url)
    if folder is None:
        from ..screening.table import results

        rows, title = results(group, profile=profile, **query), group
    else:
        from ..reports.tables.rows import folder_results

        rows, title = folder_results(folder, skipped=progress, **query), folder.resolve().name
        group = printable(str(folder.resolve()))[-LONGEST_GROUP_NAME:]

    chosen = None
    if columns == "all":
        chosen = columns_of(rows)
    elif columns is not None and rows:
        chosen = [known_column(name.strip(), rows) for name in columns.split(",")]
    words = [word for text in (*query["where"], query["sort"] or "") for word in re.findall(r"\w+", text)]
    asked = [column for word in words if (column := ALIASES.get(word, word)) in columns_of(rows)]
    brief = chosen or list(dict.fromkeys([*headline(rows), *asked]))

    if csv_path == Path("-"):
        click.echo(render_csv(rows, chosen or columns_of(rows)), nl=False)
    elif csv_path is not None:
        write_whole(csv_path, render_csv(rows, chosen or columns_of(rows)).encode())
    if html_path is not None:
        from ..reports.tables.page import render_page

        shown = chosen or [column for column in brief if column != "uuid"]
        found = _loader(rows, folder) if reports else None
        write_whole(html_path, render_page(rows, shown, title or "Results of aiida-longwave", found).encode())
    if url is not None:
        write_database(rows, database, group)
    if csv_path or html_path or url:
        progress(f"Written: {tally(row['status'] for row in rows)}")
    else:
        print_table(rows, brief)


def _loader(rows: list[dict[str, Any]], folder: Path | None) -> Callable[[dict[str, Any]], Any]:
    """From each of the rows in turn to its result, so that they need not all be in memory."""
    from ..io.result_file import read_result
    from ..reports.tables.rows import up_to_date

    if folder is None:
        from ..screening.table import stored_results

        stored = stored_results([row["uuid"] for row in rows if row["formula"]])
        return lambda row: next(stored) if row["formula"] else None

    def read(row: dict[str, Any]) -> Any:
        path = folder / row["file"]
        return up_to_date(read_result(path)) if row["formula"] and path.is_file() else None

    return read
