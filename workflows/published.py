"""The atlas beside the values of G. Petretto et al., Sci. Data 5, 180065 (2018).

It prints how far they differ, and lists what differs by more than 3% in the atlas's differences.csv. PUBLISHED is a
list of records with `material_id`, `space_group`, `lattice_angstrom`, `symbols`, `reduced_positions`,
`eps_electronic`, `born_charges` and `first_qpoint_frequencies_cm`.
"""

import csv
import json
import shutil
from pathlib import Path

import click
import numpy as np
from atlas import ATLAS, file_of, read_atlas

from aiida_longwave import compute
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import formula, result_values
from aiida_longwave.properties.relaxed_ion import RelaxedIons, frequencies_with_field
from aiida_longwave.properties.units import HARTREE_IN_INVERSE_CM
from aiida_longwave.reports.tables.page import SOUND, as_svg
from aiida_longwave.reports.tables.text import render_csv

COMPARED = ["dielectric", "born_charges", "phonon_frequencies"]
QUANTITIES = ("ε", "Z* (e)", "Lowest optical phonon (cm⁻¹)")
COLUMNS = ["name", "formula", "space_group", "quantity", "atlas", "on_published_mesh", "published", "difference"]
LARGE_DIFFERENCE = 0.03
POINTS_TIMES_ATOMS = 1500  # of the published k-meshes


def read_records(published):
    return {record["material_id"]: record for record in json.loads(published.read_text())}


def invariants(dielectric, charges, frequencies):
    """What no choice of axes changes. The published modes have an LO-TO splitting, which leaves the lowest alone
    where it is degenerate, and can only raise it otherwise."""
    charges = np.array(charges) - np.mean(charges, axis=0)
    sizes = np.sort(np.linalg.svd(charges, compute_uv=False).ravel())
    optical = sorted(frequencies, key=abs)[3:]  # an unstable mode is negative
    return np.linalg.eigvalsh(dielectric), sizes, np.array([min(optical)])


def pairs(entries, published):
    """For each crystal that was published: its entry, and for each quantity our values and theirs."""
    records = read_records(published)
    for entry in entries:
        if "results" in entry and (record := records.get(Path(entry["row"]["name"]).stem)):
            values = result_values(entry)
            ours = invariants(*(values[name] for name in COMPARED))
            theirs = invariants(record["eps_electronic"], record["born_charges"], record["first_qpoint_frequencies_cm"])
            yield entry, list(zip(ours, theirs, strict=True))


def difference(ours, theirs):
    return abs(ours - theirs).max() / max(abs(theirs).max(), 1)


def on_published_mesh(entry, pseudo_dir):
    """The entry's ε, Z* and phonons at its own cutoff, on a mesh of the published density.

    The mesh is shifted by half a step along each axis that is perpendicular to the other two.
    """
    crystal = Crystal(**entry["structure"])
    lengths = np.linalg.norm(crystal.lattice, axis=1)
    mesh = np.rint(np.cbrt(POINTS_TIMES_ATOMS / len(crystal.symbols) * lengths.prod()) / lengths).astype(int).tolist()
    shift = (0.5 * np.isclose(crystal.lattice @ crystal.lattice.T, np.diag(lengths**2), atol=1e-3).all(axis=1)).tolist()
    choices = {"ecut": entry["settings"]["ecut"], "kmesh": mesh, "kshifts": [shift], "pseudo_dir": pseudo_dir}
    return entry | compute(crystal, properties=COMPARED, provenance=False, **choices)


def split_frequencies(entry):
    """The modes at Γ with the macroscopic field of a wave along the first reciprocal vector."""
    crystal = Crystal(**entry["structure"])
    masses = np.array([entry["masses"][symbol] for symbol in crystal.symbols])
    ions = RelaxedIons(result_values(entry), crystal.volume, masses)
    return frequencies_with_field(ions, crystal.reciprocal[0]) * HARTREE_IN_INVERSE_CM


def parity_plot(entries, published):
    from matplotlib.figure import Figure

    found = [quantities for _, quantities in pairs(entries, published)]
    figure = Figure((4.2, 3.3), layout="constrained")
    axes = figure.subplots()
    axes.axline((1, 1), (10, 10), color="0.75", linewidth=0.8)
    for place, (label, colour) in enumerate(zip(QUANTITIES, (SOUND, "#3f9b62", "#8a5cb8"), strict=True)):
        ours, theirs = np.array([[values.max() for values in quantities[place]] for quantities in found]).T
        axes.loglog(theirs[theirs > 0.1], ours[theirs > 0.1], "o", color=colour, markersize=3.5, mew=0, label=label)
    axes.set(xlabel="Petretto et al. (2018)", ylabel="Here")
    axes.legend(frameon=False, fontsize=8)
    return as_svg(figure)


def compare(atlas, published, pseudo_dir=None):
    """With `pseudo_dir`, each crystal that differs is repeated on the published mesh, unless the file has its value."""
    path, lines = atlas / "differences.csv", []
    earlier = csv.DictReader(path.read_text().splitlines() if path.exists() else [])
    repeated = {(line["name"], line["quantity"]): line["on_published_mesh"] for line in earlier}
    found = list(pairs(read_atlas(atlas).values(), published))
    for place, label in enumerate(QUANTITIES):
        median, high = np.percentile([difference(*quantities[place]) for _, quantities in found], [50, 95])
        print(f"{label}: median {median:.2%}, 95th percentile {high:.2%}, of {len(found)} crystals")
    to_repeat = []
    for entry, quantities in found:
        name, missing = entry["row"]["name"], []
        crystal = name, formula(entry["structure"]["symbols"]), entry["diagnostics"]["space_group"]
        for place, (quantity, (ours, theirs)) in enumerate(zip(COMPARED, quantities, strict=True)):
            if (share := difference(ours, theirs)) > LARGE_DIFFERENCE:
                worst, on_mesh = abs(ours - theirs).argmax(), repeated.get((name, quantity))
                cells = *crystal, quantity, round(ours[worst], 3), on_mesh, round(theirs[worst], 3), round(share, 3)
                lines.append(dict(zip(COLUMNS, cells, strict=True)))
                missing += [] if on_mesh else [(lines[-1], place, worst)]
        if pseudo_dir and missing:
            to_repeat.append((entry, missing))
    path.write_text(render_csv(lines, COLUMNS))
    for entry, missing in to_repeat:  # each takes minutes, so the file is written after each
        coarse = next(pairs([on_published_mesh(entry, pseudo_dir)], published))[1]
        for line, place, worst in missing:
            line["on_published_mesh"] = round(coarse[place][0][worst], 3)
        path.write_text(render_csv(lines, COLUMNS))
    print(f"{len({line['name'] for line in lines})} crystals differ by more than {LARGE_DIFFERENCE:.0%}: see {path}")


def toy_inputs():
    """An atlas of MgO alone, and a record of it that is made up from its own values, with a tenth more ε."""
    atlas, published, name = Path("toy-atlas"), Path("toy-published.json"), "mp-1265"
    (atlas / "results").mkdir(parents=True, exist_ok=True)
    shutil.copy(file_of(ATLAS, name), file_of(atlas, name))
    epsilon, charges, modes = map(result_values(read_atlas(atlas)[f"{name}.vasp"]).get, COMPARED)
    record = {"eps_electronic": 1.1 * epsilon, "born_charges": charges, "first_qpoint_frequencies_cm": modes}
    published.write_text(json.dumps([record | {"material_id": name}], default=np.ndarray.tolist))
    return atlas, published, [f"{name}.vasp"]


@click.command(help=__doc__)
@click.argument("published", type=click.Path(exists=True, dir_okay=False, path_type=Path), required=False)
@click.option("--atlas", type=click.Path(exists=True, file_okay=False, path_type=Path), default=ATLAS)
@click.option("--remesh", "pseudo_dir", metavar="PSEUDO_DIR", help="Repeat on the published mesh those that differ.")
@click.option("--split", multiple=True, metavar="NAME", help="Print its modes with an LO-TO splitting, as published.")
@click.option("--toy", is_flag=True, help="Compare one crystal with a made-up record.")
def main(published, atlas, pseudo_dir, split, toy):
    if toy:
        atlas, published, split = toy_inputs()
    if published is None:
        raise click.UsageError("give the published file, petretto2018.json")
    compare(atlas, published, pseudo_dir)
    for name in split:
        theirs = read_records(published)[Path(name).stem]["first_qpoint_frequencies_cm"]
        print(name, "here and as published")
        for frequencies in (split_frequencies(read_atlas(atlas)[name]), theirs):
            print("".join(f"{frequency:9.1f}" for frequency in frequencies[3:]))


if __name__ == "__main__":
    main()
