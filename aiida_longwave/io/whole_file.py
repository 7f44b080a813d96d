"""Writing a file so that a failure leaves the old one as it was."""

import os
from pathlib import Path

from ..engine.errors import WriteFailed


def write_whole(path: str | os.PathLike, content: bytes) -> None:
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a terminal cannot be renamed over
            Path(path).write_bytes(content)
            return
        target = Path(path).resolve()
        partial = target.with_name(f".longwave-{os.getpid()}.part")
        try:
            partial.write_bytes(content)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise WriteFailed(f"cannot write {path}: {error.strerror}") from None
