"""`aiida-longwave results`."""

import re
from pathlib import Path
from typing import Any

import click

from .options import profile_option, writable
from .output import progress

OUTPUT: dict[str, Any] = {"type": click.Path(dir_okay=False, readable=False, path_type=Path), "callback": writable}


@click.command("results")
@click.option("--group", metavar="NAME", help="Default: every result of the profile.")
@click.option("--element", "elements", multiple=True, metavar="El", help="Crystals with this element. May repeat.")
@click.option("--space-group", metavar="N|SYMBOL", help="Such as 216 or F-43m.")
@click.option("--where", multiple=True, metavar="CONDITION", help="Such as 'gap > 1' or 'status = failed'. May repeat.")
@click.option("--sort", metavar="COLUMN", help="Such as mu_L or 'abs(mu_L)'. Default: name.")
@click.option("--descending", is_flag=True, help="The largest first.")
@click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Only the first N rows.")
@click.option("--columns", metavar="A,B|all", help="For the terminal, the CSV and the page.")
@click.option("--csv", "csv_path", **OUTPUT, help="Write the table, by default with all columns. - is standard output.")
@click.option("--html", "html_path", **OUTPUT, help="Write one page with plots and a sortable table.")
@click.option("--reports", is_flag=True, help="With --html: put each crystal's report and EPW file into the page.")
@click.option("--sql", "url", metavar="URL", help="Write the table longwave_results, as to sqlite:///results.db.")
@profile_option
def command(
    group: str | None,
    columns: str | None,
    csv_path: Path | None,
    html_path: Path | None,
    url: str | None,
    reports: bool,
    **query: Any,
) -> None:
    """List stored results as a table, with the crystals that failed or still wait."""
    from ..io.whole_file import write_whole
    from ..reports.tables.columns import columns_of, headline, known_column
    from ..reports.tables.database import open_database, write_database
    from ..reports.tables.spreadsheet import render_csv
    from ..reports.tables.terminal import print_table
    from ..reports.tables.text import tally
    from ..screening.table import results

    database = None if url is None else open_database(url)
    rows = results(group, **query)
    chosen = None
    if columns == "all":
        chosen = columns_of(rows)
    elif columns is not None and rows:
        chosen = [known_column(name.strip(), rows) for name in columns.split(",")]
    asked = [word for text in (*query["where"], query["sort"] or "") for word in re.findall(r"\w+", text)]
    brief = chosen or list(dict.fromkeys([*headline(rows), *(word for word in asked if word in columns_of(rows))]))

    if csv_path == Path("-"):
        click.echo(render_csv(rows, chosen or columns_of(rows)), nl=False)
    elif csv_path is not None:
        write_whole(csv_path, render_csv(rows, chosen or columns_of(rows)).encode())
    if html_path is not None:
        from ..calculations.results import load_result
        from ..reports.tables.page import render_page

        found = {row["uuid"]: load_result(row["uuid"]) for row in rows if reports and row["formula"]}
        shown = chosen or list(dict.fromkeys([*brief, "reason"]))
        write_whole(html_path, render_page(rows, shown, group or "Results of aiida-longwave", found).encode())
    if database is not None:
        write_database(rows, database, group)
    if csv_path or html_path or url:
        progress(f"Written: {tally(row['status'] for row in rows)}")
    else:
        print_table(rows, brief)
