"""A result, from wherever it is kept. AiiDA is imported only for a stored one."""

import os
from typing import Any

from ..engine.errors import InputError
from ..io.plan import names_a_node
from ..io.result_file import Result, read_result


def load(result: Any, profile: str | None = None) -> Result:
    """`result` is the path of a result file, which may be gzipped, or a workflow or its PK or UUID."""
    if names_a_node(result):
        from ..calculations.results import load_result, result_from_node

        return load_result(result, profile) if isinstance(result, int | str) else result_from_node(result)
    if not isinstance(result, str | os.PathLike):
        raise InputError(f"a result is a path, a workflow, or its PK or UUID, not a {type(result).__name__}")
    return read_result(result)
