"""Writing files so that a crash or a full disk never leaves half of one."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path


def write_atomically(contents: Mapping[Path, bytes | str]) -> None:
    """Replace the files only once all of their new contents are on disk.

    A link keeps pointing to its file, and a pipe or a device is written to.
    """
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            if path.exists() and not path.is_file():
                path.write_bytes(data)
                continue
            real = path.resolve()
            drafts[real] = real.with_name(f".{real.name}.{os.getpid()}.tmp")
            with drafts[real].open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if real.exists():
                shutil.copymode(real, drafts[real])
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
