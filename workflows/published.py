"""The insulators of G. Petretto et al., Sci. Data 5, 180065 (2018): their structures, and their values beside ours.

    python workflows/published.py structures petretto2018.json FOLDER [--atoms 2] [--also mp-2657]
    python workflows/published.py compare petretto2018.json atlas
    python workflows/published.py remesh petretto2018.json atlas --pseudo-dir FOLDER [NAME ...]
    python workflows/published.py split petretto2018.json atlas NAME ...

The file is a list of records with `material_id`, `lattice_angstrom`, `symbols`, `reduced_positions`, `eps_electronic`,
`born_charges` and `first_qpoint_frequencies_cm`.
"""

import json
from pathlib import Path

import click
import numpy as np
from ase import Atoms
from matplotlib.figure import Figure

from aiida_longwave import compute
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.result_file import result_values
from aiida_longwave.properties.relaxed_ion import RelaxedIons, frequencies_with_field
from aiida_longwave.properties.units import HARTREE_IN_INVERSE_CM
from aiida_longwave.reports.tables.charts import SOUND, as_svg

COMPARED = ["dielectric", "born_charges", "phonon_frequencies"]
QUANTITIES = ("ε", "Z* (e)", "Lowest optical phonon (cm⁻¹)")
LARGE_DIFFERENCE = 0.03
POINTS_TIMES_ATOMS = 1500  # of the published k-meshes
FILE, FOLDER = click.Path(exists=True, dir_okay=False, path_type=Path), click.Path(file_okay=False, path_type=Path)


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
    """For each crystal that was published: its row, and for each quantity our values and theirs."""
    records = read_records(published)
    for entry in entries:
        if "results" in entry and (record := records.get(Path(entry["row"]["name"]).stem)):
            values = result_values(entry)
            ours = invariants(*(values[name] for name in COMPARED))
            theirs = invariants(record["eps_electronic"], record["born_charges"], record["first_qpoint_frequencies_cm"])
            yield entry["row"], list(zip(ours, theirs, strict=True))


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


@click.group(help=__doc__)
def main():
    pass


@main.command()
@click.argument("published", type=FILE)
@click.argument("folder", type=FOLDER)
@click.option("--atoms", default=2, show_default=True, help="All crystals with at most this many.")
@click.option("--also", multiple=True, metavar="ID")
def structures(published, folder, atoms, also):
    folder.mkdir(parents=True, exist_ok=True)
    for record in json.loads(published.read_text()):
        if len(record["symbols"]) <= atoms or record["material_id"] in also:
            crystal = Atoms(record["symbols"], cell=record["lattice_angstrom"], pbc=True)
            crystal.set_scaled_positions(record["reduced_positions"])
            crystal.write(folder / f"{record['material_id']}.vasp", direct=True)


@main.command()
@click.argument("published", type=FILE)
@click.argument("atlas", type=FOLDER)
def compare(published, atlas):
    from atlas import read_atlas

    rows, found = zip(*pairs(read_atlas(atlas).values(), published), strict=True)
    for label, quantity in zip(QUANTITIES, zip(*found, strict=True), strict=True):
        differences = np.array([difference(*pair) for pair in quantity])
        median, high = np.percentile(differences, [50, 95])
        print(f"{label}: median {median:.2%}, 95th percentile {high:.2%}, of {len(rows)} crystals")
        for row, (ours, theirs), share in zip(rows, quantity, differences, strict=True):
            if share > LARGE_DIFFERENCE:
                worst = abs(ours - theirs).argmax()
                print(f"  {row['name']:16}{row['formula']:8}{ours[worst]:9.3f}{theirs[worst]:9.3f}{share:8.1%}")


@main.command()
@click.argument("published", type=FILE)
@click.argument("atlas", type=FOLDER)
@click.argument("names", nargs=-1)
@click.option("--pseudo-dir", required=True)
def remesh(published, atlas, names, pseudo_dir):
    """Repeats on the published mesh the named crystals, or else those that differ."""
    from atlas import read_atlas

    entries = read_atlas(atlas)
    for row, converged in pairs(entries.values(), published):
        if row["name"] in names if names else max(difference(*pair) for pair in converged) > LARGE_DIFFERENCE:
            again = on_published_mesh(entries[row["name"]], pseudo_dir)
            ((_, coarse),) = pairs([again], published)
            print(row["name"], row["formula"], "in the atlas, on", again["settings"]["kmesh"], "and as published")
            for label, (ours, theirs), (on_mesh, _) in zip(QUANTITIES, converged, coarse, strict=True):
                worst = abs(ours - theirs).argmax()
                print(f"  {label:30}{ours[worst]:9.3f}{on_mesh[worst]:9.3f}{theirs[worst]:9.3f}", flush=True)


@main.command()
@click.argument("published", type=FILE)
@click.argument("atlas", type=FOLDER)
@click.argument("names", nargs=-1)
def split(published, atlas, names):
    """The named crystals' optical modes with an LO-TO splitting, as the published ones have."""
    from atlas import read_atlas

    entries, records = read_atlas(atlas), read_records(published)
    for name in names:
        theirs = records[Path(name).stem]["first_qpoint_frequencies_cm"]
        print(name, entries[name]["row"]["formula"], "here and as published")
        for frequencies in (split_frequencies(entries[name]), theirs):
            print("".join(f"{frequency:9.1f}" for frequency in frequencies[3:]))


if __name__ == "__main__":
    main()
