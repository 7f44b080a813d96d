"""Perturbo's `<prefix>_qtensor.h5`."""

import io

from .source import Source


def perturbo(source: Source) -> bytes:
    import h5py

    if not source.file_name.endswith("_qtensor.h5"):
        source.notes.append(
            "Warning: Perturbo reads only a file called <prefix>_qtensor.h5, with the prefix of the pw.x run, and "
            "silently goes on without quadrupoles if there is none. Rename this file."
        )
    if source.sheet_normal is not None:
        source.notes.append("Warning: this is a sheet, and the quadrupoles of its repeated cell depend on the vacuum.")
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file["qtensor"] = source.for_input_atoms("quadrupoles")
    return buffer.getvalue()
