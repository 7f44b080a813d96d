"""The flexovoltage of a sheet, from the charge of a flexural wave at finite q. It uses no strain and no long-wave term.

The wave u_z = exp(iqx) has the curvature q². Its dipole p per area makes a step 4πp across the sheet, once the field of
the images is taken out by dividing by ε_zz. With clamped ions every atom keeps its place in the bent sheet; with
relaxed ions the wave is the flexural eigenvector of the dynamical matrix.
"""

import numpy as np
from scripting import boron_nitride, compare, hexagonal, script

from aiida_longwave.engine.errors import NotConverged
from aiida_longwave.engine.execution.pipeline import launch
from aiida_longwave.engine.model import Model
from aiida_longwave.engine.runtime.context import Context
from aiida_longwave.engine.runtime.storage import StageData
from aiida_longwave.engine.settings import Resources
from aiida_longwave.engine.stages.phonon import phonon
from aiida_longwave.engine.system.crystal import Crystal
from aiida_longwave.io.plan import make_plan
from aiida_longwave.io.result_file import result_values
from aiida_longwave.properties.relaxation import next_structure
from aiida_longwave.properties.units import ATOMIC_UNIT_IN

Q = 0.02  # 1/bohr, along x
TIGHT = {"scf_tolerance": 1e-9, "response_tolerance": 1e-7}
# This sheet is thick, so that the atoms' heights and the internal strain matter. Both sheets lie about z = 0.
HYDRIDE = Crystal(hexagonal(5.8, 22), ("Mg", "H", "H"), [[0, 0, 0], [1 / 3, 2 / 3, 0.08], [-1 / 3, -2 / 3, -0.08]])


def relaxed(study, crystal, **changes):
    """The relaxed-ion tensors are defined only where the forces vanish."""
    current, history = crystal, []
    for _ in range(20):
        values = result_values(study.compute(current, "relaxation", properties=["forces"], **changes))
        if abs(values["forces"]).max() < (1 if study.toy else 2e-5):
            return current
        history.append((values["forces"], values["stress"]))
        current = next_structure(crystal, history, move_cell=False)
    raise NotConverged("the sheet did not relax")


def waves(job, threads):
    """The response to every displacement at q = 0 and at Q."""
    model, ground = Model(job.structure.computed, job.pseudos, job.settings), StageData()
    points = [model.given_crystal.lattice[:, 0] * q / (2 * np.pi) for q in (0, Q)]

    def work(pipeline):
        pipeline.run("ground_state", {}, ground)
        contexts = (Context(model, pipeline.runtime, {"ground_state": ground}, StageData(), dict) for _ in points)
        return [phonon(context, q, None, False, True).tensors for context, q in zip(contexts, points, strict=True)]

    return model.charges, launch(work, model, {"ground_state": {}, "phonon": {"qpoint": points[1]}}, Resources(threads))


def dipoles(crystal, charges, wave, q):
    """∫ρ sinh(qz)/q per area for each displacement: the dipole that the potential outside the sheet sees."""
    height, z = crystal.lattice[2, 2], crystal.positions[:, 2]
    nodes, weights = np.polynomial.legendre.leggauss(600)
    along = ~wave["miller"][:, :2].any(axis=1)

    def lever(z):
        return np.sinh(q * z) / q if q else z

    moments = np.exp(1j * np.pi * np.outer(wave["miller"][along, 2], nodes)) @ (weights * lever(nodes * height / 2))
    ions = charges[:, None] * np.array([-1j * q * lever(z), 0 * z, np.cosh(q * z)]).T
    return height * (ions.ravel() / crystal.volume - wave["density"][:, along] @ moments / 2)


def steps_per_curvature(crystal, masses, charges, at_rest, wave):
    """In short circuit, with clamped and with relaxed ions."""
    atoms, z = len(crystal), crystal.positions[:, 2]
    lifted, rigid = np.tile([0, 0, 1], atoms), np.array([-1j * Q * z, 0 * z, 1 + 0 * z]).T.ravel()
    # What the grid leaves of a rigid translation, in force and in dipole, is taken out.
    pinning = np.einsum("kl,kamb->kalb", np.eye(atoms), at_rest["dynamical_matrix"].real)
    roots = np.repeat(np.sqrt(masses), 3)
    modes = np.linalg.eigh((wave["dynamical_matrix"] - pinning).reshape(3 * atoms, -1) / np.outer(roots, roots))[1]
    flexural = modes[:, abs((roots * rigid).conj() @ modes).argmax()] / roots
    flexural *= atoms / (lifted @ flexural)
    moving, still = dipoles(crystal, charges, wave, Q), dipoles(crystal, charges, at_rest, 0) @ lifted
    return 4 * np.pi * (np.array([rigid, flexural]) @ moving - still).real / Q**2


def main(study):
    softer = {} if study.toy else {"ecut": 26.0}
    sheets = [("MgH2", relaxed(study, HYDRIDE, **softer), softer), ("BN", boron_nitride(20), {})]
    for label, crystal, changes in sheets[: 1 if study.toy else None]:
        result = study.compute(crystal, label, **changes)
        values, masses = result_values(result), [result["masses"][symbol] for symbol in crystal.symbols]
        job = make_plan(crystal, study.choices_for(crystal, settings={} if study.toy else TIGHT, **changes))
        charges, found = waves(job, study.choices.threads)
        screening = [values[name][2, 2] for name in ("dielectric", "dielectric_static")]
        voltages = steps_per_curvature(crystal, masses, charges, *found) / screening * ATOMIC_UNIT_IN["nV m"]
        print(f"{label}, in nV m")
        long_wave = [values[f"flexovoltage_2d_{part}"][0, 0] for part in ("clamped", "total")]
        compare(("clamped-ion", "total"), long_wave, voltages, "finite q")


script(main, ecut=46.0, kmesh=(7, 7, 1))
