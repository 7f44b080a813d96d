"""What the scripts on phonons at small q share: interpolated frequencies against those computed there directly."""

import numpy as np
from aiida import orm

from aiida_longwave.cli.output import progress
from aiida_longwave.io.phonons import computed_matrices, phonons_of
from aiida_longwave.launch.foreground import raise_if_failed, run_in_foreground
from aiida_longwave.properties.phonons.force_constants import with_acoustic_sum_rule
from aiida_longwave.properties.phonons.interpolation import signed_root
from aiida_longwave.properties.phonons.long_range import ORDERS
from aiida_longwave.properties.units import HARTREE_IN_INVERSE_CM


def direct_matrix(result, qpoint):
    """From one more `longwave.phonon` on the run's ground state, with the acoustic sum rule as the run imposes it."""
    jobs = orm.load_node(result["provenance"]["uuid"]).called_descendants
    builder = next(job for job in jobs if job.process_label == "PhononCalculation").get_builder_restart()
    builder.parameters = orm.Dict({"qpoint": qpoint.tolist()})
    node = run_in_foreground(builder, progress)
    raise_if_failed(node)
    at_gamma = computed_matrices(result)[1][0]
    return with_acoustic_sum_rule(np.array([at_gamma, node.outputs.tensors.get_array("dynamical_matrix")]))[1]


def compare_at(result, wavevectors):
    """`wavevectors` are Cartesian, in 1/bohr."""
    interpolations = {order: phonons_of(result, order) for order in ORDERS}
    crystal, roots = interpolations["none"].crystal, np.repeat(np.sqrt(interpolations["none"].masses), 3)
    for wavevector in wavevectors:
        qpoint = wavevector @ np.linalg.inv(crystal.reciprocal)
        matrix = direct_matrix(result, qpoint).reshape(len(roots), -1) / np.outer(roots, roots)
        direct = signed_root(np.linalg.eigvalsh(matrix)) * HARTREE_IN_INVERSE_CM
        print(f"q = {np.round(wavevector, 4)}/bohr: the acoustic branches and the largest optical error, in cm^-1")
        print(f"  {'direct':20}" + "".join(f"{value:10.2f}" for value in direct[:3]))
        for order, phonons in interpolations.items():
            errors = phonons.frequencies(qpoint)[0] - direct
            print(
                f"  {'error, ' + order:20}"
                + "".join(f"{x:+10.2f}" for x in errors[:3])
                + f"{abs(errors[3:]).max():10.2f}"
            )
