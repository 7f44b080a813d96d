"""Makes or extends the atlas from a folder of structures, with `screen` under the daemon.

    python workflows/atlas.py STRUCTURES --pseudo-dir FOLDER [--atlas atlas] [--published petretto2018.json]

Each crystal is saved as soon as it ends, and one that the atlas has is skipped, so a lost machine costs only the
crystals in flight. Those from an engine with other numerics, and those that failed, are computed again.
Without STRUCTURES, only the table and the page are written anew.
"""

import gzip
import json
import time
from pathlib import Path

import click
import numpy as np
from aiida import orm
from published import parity_plot

from aiida_longwave.calculations.results import load_result
from aiida_longwave.engine import NUMERICS_VERSION
from aiida_longwave.io.whole_file import write_whole
from aiida_longwave.reports.tables.columns import columns_of, complete_rows
from aiida_longwave.reports.tables.page import render_page
from aiida_longwave.reports.tables.spreadsheet import render_csv
from aiida_longwave.screening.screen import screen
from aiida_longwave.screening.table import results

TITLE = "Atlas of dynamical quadrupoles and flexoelectric tensors"
COLUMNS = "name formula space_group gap_ev epsilon largest_quadrupole mu_L mu_T mu_S phi_L_valence phi_L_conduction"
DIGITS = 7  # of a tensor's largest element
POLL_SECONDS = 20


def read_atlas(atlas):
    """By name. Each is a result file with its "row" of the table; a crystal that failed has the row alone."""
    entries = [json.loads(gzip.decompress(path.read_bytes())) for path in sorted(atlas.glob("results/*.json.gz"))]
    return {entry["row"]["name"]: entry for entry in entries}


def is_current(entry):
    return entry["row"]["status"] == "done" and entry["diagnostics"]["versions"]["numerics"] == NUMERICS_VERSION


def cost_of(workflow):
    jobs = [node for node in workflow.called_descendants if isinstance(node, orm.CalcJobNode)]
    finished = [job.outputs.diagnostics.get_dict() for job in jobs if job.is_finished_ok]
    cost = {"jobs": len(jobs)}
    if all("cpu_seconds" in diagnostics for diagnostics in finished):
        cost["cpu_seconds"] = round(sum(diagnostics["cpu_seconds"] for diagnostics in finished), 1)
        cost["peak_memory_bytes"] = max(diagnostics["peak_memory_bytes"] for diagnostics in finished)
    return cost


def save(atlas, row):
    entry = load_result(row["uuid"]) if row["status"] == "done" else {}
    for tensor in entry.get("results", {}).values():
        decimals = DIGITS - int(np.ceil(np.log10(max(np.abs(tensor["value"]).max(), 1e-3))))
        tensor["value"] = (np.round(tensor["value"], decimals) + 0.0).tolist()
    if entry:
        entry["cost"] = cost_of(orm.load_node(row["uuid"]))
    entry["row"] = {column: value for column, value in row.items() if value is not None}
    content = gzip.compress(json.dumps(entry, separators=(",", ":")).encode(), mtime=0)
    write_whole(atlas / "results" / f"{Path(row['name']).stem}.json.gz", content)


def write_views(atlas, published):
    entries = read_atlas(atlas).values()
    rows = complete_rows([entry["row"] for entry in entries])
    write_whole(atlas / "table.csv", render_csv(rows, columns_of(rows)).encode())
    done = {entry["row"]["uuid"]: entry for entry in entries if "results" in entry}
    if published:
        write_whole(atlas / "parity.svg", parity_plot(done.values(), published))
    pictures = [("Computed against published values", path.read_bytes()) for path in atlas.glob("parity.svg")]
    about = " ".join(path.read_text() for path in atlas.glob("about.txt"))
    columns = [column for column in (*COLUMNS.split(), "quality", "reason") if column in columns_of(rows)]
    write_whole(atlas / "index.html", render_page(rows, columns, TITLE, done, about, pictures).encode())


def extend(atlas, structures, group, **choices):
    known = {name for name, entry in read_atlas(atlas).items() if is_current(entry)}
    paths = [path for path in structures.iterdir() if path.is_file() and path.name not in known]
    waiting = {path.name for path in paths}
    if paths:  # the smallest files hold the fewest atoms
        screen(sorted(paths, key=lambda path: (path.stat().st_size, path.name)), group, retry_failed=True, **choices)
    while waiting:
        time.sleep(POLL_SECONDS)
        for row in {row["name"]: row for row in results(group)}.values():  # the newest of each name
            if row["name"] in waiting and row["status"] not in ("queued", "running"):
                save(atlas, row)
                waiting.remove(row["name"])
                print(
                    f"{row['name']} {row['formula'] or row['reason']}: {row['status']}; {len(waiting)} left", flush=True
                )


@click.command(help=__doc__)
@click.argument("structures", type=click.Path(exists=True, file_okay=False, path_type=Path), required=False)
@click.option("--atlas", type=click.Path(file_okay=False, path_type=Path), default="atlas")
@click.option("--published", type=click.Path(exists=True, dir_okay=False, path_type=Path), help="For the parity plot.")
@click.option("--group", default=f"atlas-{NUMERICS_VERSION}", show_default=True)
@click.option("--pseudo-dir")
@click.option("--protocol", default="balanced", show_default=True)
@click.option("--concurrent", type=int)
@click.option("--code")
def main(structures, atlas, published, group, **choices):
    (atlas / "results").mkdir(parents=True, exist_ok=True)
    try:
        if structures:
            extend(atlas, structures, group, **choices)
    finally:
        write_views(atlas, published)


if __name__ == "__main__":
    main()
