"""The import paths that earlier releases documented or stored, and where their names are now."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and the modules that hold its names.
MOVED = {
    "analysis.components": "properties.components",
    "analysis.convergence": "properties.catalogue",
    "analysis.phonons.force_constants": "properties.phonons.force_constants",
    "analysis.phonons.interpolation": "properties.phonons.interpolation",
    "analysis.phonons.long_range": "engine.terms.multipoles",
    "analysis.relaxation": "properties.relaxation",
    "analysis.relaxed_ion": "properties.relaxed_ion",
    "analysis.sum_rules": "properties.sum_rules",
    "analysis.units": "properties.units",
    "calculations.ground_state": "calculations.stages",
    "calculations.k_response": "calculations.stages",
    "calculations.long_wave": "calculations.stages",
    "calculations.phonon": "calculations.stages",
    "calculations.pilot": "calculations.stages",
    "calculations.response": "calculations.stages",
    "engine.crystal": "engine.system.crystal",
    "formats.report": "reports.text",
    "formats.result_file": "io.result_file io.assembly",
    "formats.structures": "io.structures",
    "inputs.accuracy": "convergence.ladders",
    "inputs.choices": "io.choices",
    "inputs.job": "io.plan",
    "inputs.kmesh": "convergence.kmesh",
    "inputs.structures": "io.structures",
    "results.phonons": "io.phonons",
    "results.report": "reports.text",
    "results.report_tables": "reports.layout",
    "results.result_file": "io.result_file io.assembly",
    "results.tables.charts": "reports.tables.page",
    "results.tables.columns": "reports.tables.columns",
    "results.tables.page": "reports.tables.page",
    "results.tables.spreadsheet": "reports.tables.text",
    "results.whole_file": "io.whole_file",
    "workflows.cells": "calculations.cells",
    "workflows.choices": "io.choices",
    "workflows.foreground": "launch.foreground",
    "workflows.profile": "launch.profile",
    "workflows.rerun": "launch.rerun",
    "workflows.results": "calculations.results",
    "workflows.screening.dispatcher": "screening.dispatcher",
    "workflows.screening.screen": "screening.screen",
    "workflows.table": "screening.table",
}
RENAMED = {"prepare_job": "make_plan"}


class _OldPaths(MetaPathFinder, Loader):
    """Python asks it last, so it answers only for modules that no longer exist."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        is_package = any(name.startswith(f"{old}.") for name in MOVED)
        if package == __package__ and (is_package or old in MOVED):
            return ModuleSpec(fullname, self, is_package=is_package)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED.get(module.__name__.partition(".")[2], "").split():
            names = vars(import_module(f".{home}", __package__))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})
            vars(module).update({old: names[new] for old, new in RENAMED.items() if new in names})


def install() -> None:
    sys.meta_path.append(_OldPaths())
