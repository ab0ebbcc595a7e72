"""Writing files safely, and the versions of their formats."""

from .archives import (
    ForeignCheckpoint,
    agree,
    as_arrays,
    check_same_problem,
    file_digest,
    from_arrays,
    read_archive,
    signature,
    write_archive,
)
from .versions import FORMATS, check_version
from .writing import FileInUse, PathLike, atomic, clear_partials, publish, refuse_existing, unless_locked, write_bytes

__all__ = [
    "FORMATS",
    "FileInUse",
    "ForeignCheckpoint",
    "PathLike",
    "agree",
    "as_arrays",
    "from_arrays",
    "atomic",
    "check_same_problem",
    "check_version",
    "clear_partials",
    "file_digest",
    "publish",
    "read_archive",
    "refuse_existing",
    "signature",
    "unless_locked",
    "write_archive",
    "write_bytes",
]
