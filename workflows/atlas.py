"""Makes or extends the atlas from a folder of structures, with `screen` under the daemon.

\b
    python workflows/atlas.py STRUCTURES --pseudo-dir FOLDER [--published petretto2018.json]

It takes the options of `screen`. Each crystal is saved as soon as it ends, and one that the atlas has is skipped, so a
lost machine costs only the crystals in flight. Those from an engine with other numerics, and those that failed, are
computed again. Without STRUCTURES nothing is computed: the stored results gain what follows from their tensors, and the
table and the page are written anew.
"""

import gzip
import json
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path

import click
import numpy as np

from aiida_longwave import compute
from aiida_longwave.cli.options import computing_options
from aiida_longwave.convergence.mobility import MobilityChoices
from aiida_longwave.convergence.qmesh import PhononChoices
from aiida_longwave.engine import NUMERICS_VERSION
from aiida_longwave.engine.errors import LongwaveError
from aiida_longwave.io.assembly import scalars
from aiida_longwave.io.turning import in_standard_axes
from aiida_longwave.io.whole_file import write_whole
from aiida_longwave.launch.mobility import add_mobility
from aiida_longwave.launch.phonons import add_phonons
from aiida_longwave.launch.rerun import plan_of
from aiida_longwave.reports.tables.columns import columns_of, headline
from aiida_longwave.reports.tables.page import render_page
from aiida_longwave.reports.tables.rows import IDENTITY, folder_results, up_to_date
from aiida_longwave.reports.tables.text import render_csv

ATLAS = Path(__file__).resolve().parents[1] / "atlas"
TITLE = "Atlas of dynamical quadrupoles and flexoelectric tensors"
DIGITS = 7  # of a tensor's largest element
SAME_VOLUME, SAME_ENERGY = 1e-3, 1e-4  # relative, and in Hartree
SAME_SINCE = {9: (4, 6)}  # the oldest numerics that agree with these far inside the error bars: in bulk, and for sheets
POLL_SECONDS = 20


def read_atlas(atlas):
    """By name. Each is a result file with a "row" that names it; a crystal that failed has the row alone."""
    entries = [json.loads(gzip.decompress(path.read_bytes())) for path in sorted(atlas.glob("results/*.json.gz"))]
    return {entry["row"]["name"]: entry for entry in entries}


def file_of(atlas, name):
    return atlas / "results" / f"{Path(name).stem}.json.gz"


def save(atlas, entry):
    """In the standard axes, and rounded. Saving it again changes nothing."""
    if "results" in entry:
        entry = up_to_date(entry if "axes" in entry else in_standard_axes(entry))
        for tensor in entry["results"].values():
            decimals = DIGITS - int(np.ceil(np.log10(max(np.abs(tensor["value"]).max(), 1e-3))))
            tensor["value"] = (np.round(tensor["value"], decimals) + 0.0).tolist()
    row = {column: entry["row"][column] for column in IDENTITY if entry["row"].get(column)}
    content = json.dumps(entry | {"row": row}, separators=(",", ":")).encode()
    write_whole(file_of(atlas, row["name"]), gzip.compress(content, mtime=0))


def are_one_crystal(first, second):
    return (
        all(first[column] == second[column] for column in ("formula", "space_group", "atoms", "xc"))
        and abs(first["volume"] / second["volume"] - 1) < SAME_VOLUME
        and abs(first["total_energy"] - second["total_energy"]) < SAME_ENERGY
    )


def tidy(atlas):
    """Of two entries of one crystal the first stays, and lists the other's name under "also"."""
    entries, kept = read_atlas(atlas), {}
    for name, entry in entries.items():
        if "results" in entry:
            row = scalars(entry)
            if twin := next((other for other in kept if are_one_crystal(row, kept[other])), None):
                entries[twin]["also"] = sorted({*entries[twin].get("also", ()), name, *entry.get("also", ())})
                save(atlas, entries[twin])
                file_of(atlas, name).unlink()
                continue
            kept[name] = row
        save(atlas, entry)


def write_views(atlas, published=None):
    rows, entries = folder_results(atlas / "results"), read_atlas(atlas)
    write_whole(atlas / "table.csv", render_csv(rows, columns_of(rows)).encode())
    if published:
        from published import parity_plot

        write_whole(atlas / "parity.svg", parity_plot(entries.values(), published))
    caption = "Each crystal's largest ε and Born charge and lowest optical phonon, against the published ones"
    pictures = [(caption, path.read_bytes()) for path in atlas.glob("parity.svg")]
    about = "".join(path.read_text() for path in atlas.glob("about.txt"))
    columns = [column for column in headline(rows) if column != "uuid"]
    page = render_page(
        rows, columns, TITLE, lambda row: entries[row["name"]] if row["formula"] else None, about, pictures
    )
    write_whole(atlas / "index.html", page.encode())
    print(f"rows in {atlas / 'index.html'}: {len(rows)}")


def finished_names(atlas):
    names = set()
    for name, entry in read_atlas(atlas).items():
        if "results" in entry:
            oldest = SAME_SINCE.get(NUMERICS_VERSION, [NUMERICS_VERSION] * 2)["sheet" in entry["diagnostics"]]
            if oldest <= entry["diagnostics"]["versions"]["numerics"] <= NUMERICS_VERSION:
                names |= {name, *entry.get("also", ())}
    return names


def stored_entry(row):
    from aiida import orm

    from aiida_longwave.calculations.results import load_result

    if row["status"] != "done":
        return {"row": row | {"input_formula": row["input_formula"] or row["formula"]}}
    jobs = [node for node in orm.load_node(row["uuid"]).called_descendants if isinstance(node, orm.CalcJobNode)]
    finished = [job.outputs.diagnostics.get_dict() for job in jobs if job.is_finished_ok]
    cost = {"jobs": len(jobs)}
    if all("cpu_seconds" in diagnostics for diagnostics in finished):
        cost["cpu_seconds"] = round(sum(diagnostics["cpu_seconds"] for diagnostics in finished), 1)
        cost["peak_memory_bytes"] = max(diagnostics["peak_memory_bytes"] for diagnostics in finished)
    return load_result(row["uuid"]) | {"cost": cost, "row": row}


def extend(atlas, structures, group, again, **choices):
    from aiida_longwave.screening.screen import screen
    from aiida_longwave.screening.table import results

    known = finished_names(atlas)
    paths = [path for path in structures.iterdir() if path.is_file() and (again or path.name not in known)]
    waiting = {path.name for path in paths}
    if paths:  # the smallest files hold the fewest atoms
        screen(sorted(paths, key=lambda path: (path.stat().st_size, path.name)), group, retry_failed=True, **choices)
    while waiting:
        time.sleep(POLL_SECONDS)
        for name, row in {row["name"]: row for row in results(group)}.items():  # the newest of each name
            if name in waiting and row["status"] not in ("queued", "running"):
                if row["status"] == "done" or name not in known:  # a failure takes no result's place
                    save(atlas, stored_entry(row))
                waiting.remove(name)
                print(f"{name} {row['formula'] or row['reason']}: {row['status']}; {len(waiting)} left", flush=True)


def add_to_rows(atlas, structures, key, choices):
    """The "phonons" of a check of stability, or the "mobility". The rows keep their tensors and their settings."""
    add, wanted = {
        "phonons": (add_phonons, PhononChoices.of(choices.protocol, stability_only=True)),
        "mobility": (add_mobility, MobilityChoices.of(choices.protocol)),
    }[key]
    entries = read_atlas(atlas)
    if unknown := (names := {path.name for path in structures.iterdir()}) - finished_names(atlas):
        raise click.UsageError(f"the atlas has no result for {', '.join(sorted(unknown))}")
    names = [name for name in entries if name in names and key not in entries[name]]
    for name in sorted(names, key=lambda name: entries[name]["cost"].get("cpu_seconds", np.inf)):
        start = time.monotonic()
        try:
            with plan_of(entries[name], choices) as plan:
                entry = add(entries[name], plan, wanted)
        except LongwaveError as error:
            print(f"{name}: {error}", flush=True)
            continue
        save(atlas, entry)
        print(f"{name}: {time.monotonic() - start:.0f} s; marks:", *entry["diagnostics"]["quality"], flush=True)


def toy_atlas(atlas):
    """Of silicon, twice, and computed in this process."""
    from scripting import SILICON, TOY

    result = compute(SILICON, provenance=False, threads=1, properties=["quadrupoles"], **TOY)
    for name in ("first", "second"):
        save(atlas, dict(result) | {"row": {"name": name, "status": "done"}})


@click.command(help=__doc__)
@click.argument("structures", type=click.Path(exists=True, file_okay=False, path_type=Path), required=False)
@click.option("--atlas", type=click.Path(file_okay=False, path_type=Path), help="Default: the project's.")
@click.option("--published", type=click.Path(exists=True, dir_okay=False, path_type=Path), help="For the parity plot.")
@click.option("--group", default=f"atlas-{NUMERICS_VERSION}", show_default=True)
@click.option("--again", is_flag=True, help="Also compute the crystals that the atlas has, and replace them.")
@click.option("--check-stability", "added", flag_value="phonons", help="Give their rows the phonons of a 2×2×2 mesh.")
@click.option("--mobility", "added", flag_value="mobility", help="Give their rows the mobilities at 300 K.")
@click.option("--concurrent", type=int)
@click.option("--toy", is_flag=True, help="Make a tiny atlas in the folder toy-atlas, in seconds.")
@partial(computing_options, clean=True)
def main(structures, atlas, published, added, toy, choices, json_path, **options):
    atlas = Path("toy-atlas") if toy else atlas or ATLAS
    (atlas / "results").mkdir(parents=True, exist_ok=True)
    try:
        if toy:
            toy_atlas(atlas)
        elif structures and added:
            add_to_rows(atlas, structures, added, choices)
        elif structures:
            extend(atlas, structures, **options, **asdict(choices))
    finally:
        if any(atlas.glob("results/*.json.gz")):
            tidy(atlas)
            write_views(atlas, published)


if __name__ == "__main__":
    main()
