"""`longwave.valleys` and `longwave.scattering`."""

import json
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJobProcessSpec

from .nodes import read_arrays
from .stages import StageCalculation


class ValleysCalculation(StageCalculation):
    """The valleys of electrons or holes, and their states within `window` Hartree of the edge on a `fine_mesh`."""

    stage = "valleys"
    required_parents = ("ground_state",)
    optional_parents = ("response",)
    default_parameters = {"carriers": "electrons", "fine_mesh": [48, 48, 48], "window": 0.009}


class ScatteringCalculation(StageCalculation):
    """The rates at which phonons scatter the states of the valleys, and the mobility at `temperatures` in K."""

    stage = "scattering"
    required_parents = ("ground_state", "response", "valleys")
    default_parameters = {"temperatures": [300.0], "pairs": 60_000}
    keeps_wavefunctions = False

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        text = (
            "`lattice`, and the `tensors` of the longwave.phonon at each of its q-points as `phonon_0`, `phonon_1`, …"
        )
        spec.input_namespace("arrays", valid_type=orm.ArrayData, dynamic=True, help=text)
        spec.input("arrays.lattice", valid_type=orm.ArrayData, help="The q-mesh, force constants and multipoles.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """The arrays become further parents. They are in the database already, and are not stored again."""
        info: Any = super().prepare_for_submission(folder)
        with folder.open(self.options.input_filename) as handle:
            job = json.load(handle)
        for name, node in self.inputs.arrays.items():
            job["parents"][name] = f"{name}.npz"
            np.savez(folder.get_abs_path(f"{name}.npz"), **read_arrays(node))
            info.provenance_exclude_list.append(f"{name}.npz")
        with folder.open(self.options.input_filename, "w") as handle:
            json.dump(job, handle, indent=1)
        return info
