"""The parser of every stage. Tensors are stored only if the engine reported success and all of them are finite."""

import json
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser

from ..calculations.nodes import NODE_FORMAT_VERSION, to_arrays
from ..calculations.ports import STATUS_OF_KIND
from ..engine.execution.job import FORMAT_VERSION, RESULT_FILE, TENSORS_FILE
from ..properties.units import HARTREE_IN_EV


class StageParser(Parser):
    def parse(self, **kwargs: Any) -> ExitCode | None:
        if RESULT_FILE not in self.retrieved.list_object_names():
            return self.no_result()
        tensors, reading = {}, RESULT_FILE
        try:
            # The database takes neither inf nor nan.
            result = json.loads(self.retrieved.get_object_content(RESULT_FILE, "rb"), parse_constant=lambda _: None)
            if result["format_version"] > FORMAT_VERSION:
                raise ValueError("a later version of the engine wrote it")
            diagnostics = dict(result["diagnostics"], versions=result["versions"], format_version=NODE_FORMAT_VERSION)
            if not (failure := result["error"] and self.failure(result["error"]["kind"], result["error"]["message"])):
                with np.load(Path(kwargs["retrieved_temporary_folder"]) / (reading := TENSORS_FILE)) as archive:
                    tensors = dict(archive)
            if broken := [name for name, tensor in tensors.items() if not np.isfinite(tensor).all()]:
                raise ValueError(f"inf or nan in {', '.join(broken)}")
        except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as problem:
            return self.failure("UNREADABLE_OUTPUT", f"{reading} cannot be read: {problem}")
        if diagnostics.get("gap") is not None:  # for `verdi calcjob res`
            diagnostics |= {"gap_units": "Ha", "gap_ev": diagnostics["gap"] * HARTREE_IN_EV}
        if "total_energy" in tensors:
            diagnostics |= {"total_energy": float(tensors["total_energy"]), "total_energy_units": "Ha"}
        self.out("diagnostics", orm.Dict(diagnostics))
        if failure:
            return failure
        outputs: dict[str, dict[str, Any]] = {"tensors": {}}
        for key, tensor in tensors.items():
            point, _, name = key.rpartition(".")
            outputs.setdefault(f"points.{point}" if point else "tensors", {})[name] = tensor
        for label, arrays in outputs.items():
            self.out(label, to_arrays(arrays))
        return ExitCode(0)  # a whole result stands, whatever the scheduler saw afterwards

    def no_result(self) -> ExitCode | None:
        if self.node.exit_status:  # the scheduler knows why
            return None
        name = self.node.get_option("scheduler_stderr")
        stderr = self.retrieved.get_object_content(name, "rb") if name in self.retrieved.list_object_names() else b""
        last_line = stderr.decode(errors="replace").replace("\0", "").strip().rpartition("\n")[2][-300:]
        detail = f": {last_line}" if last_line else ""
        return self.failure("JOB_KILLED", f"the job ended without writing a result{detail}")

    @staticmethod
    def failure(kind: str, message: str) -> ExitCode:
        return ExitCode(STATUS_OF_KIND.get(kind, STATUS_OF_KIND["FAILED"]), message, invalidates_cache=True)
