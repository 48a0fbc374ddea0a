"""Writing a file in one step. Every file of ours is written here."""

from __future__ import annotations

import errno
import os
import re
import stat
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from hiergames._util.errors import ModelError, warn

_SPREADSHEET = re.compile(r"\.(csv|tsv|xls[xmb]?|ods|parquet)(\.(gz|bz2|xz|zip|zst))?$", re.I)


def spare_spreadsheets(path: str | os.PathLike[str], magic: bytes) -> None:
    """A file of ours, which begins with `magic`, never replaces a user's table."""
    name = os.fspath(path)
    if not (_SPREADSHEET.search(name) or _SPREADSHEET.search(os.path.realpath(name))):
        return
    remedy = "For a table, write result.to_frame().to_csv(path) or .to_excel(path)."
    if os.path.isfile(name):
        with open(name, "rb") as file:
            if file.read(len(magic)) not in (b"", magic):
                raise ModelError(
                    f"{name!r} is a CSV file or workbook, and is not replaced by a file in "
                    f"hiergames' own format. {remedy}"
                )
    warn(f"{name!r} is written in hiergames' own format, not as a csv or xlsx file. {remedy}")


def write_atomically(path: str | os.PathLike[str], parts: Iterable[Any]) -> None:
    """A reader of `path` sees the old file or the new one, and a failure leaves the old one whole.

    Renaming asks only for the folder's permission and replaces anything, so the rules that `open`
    would keep are kept here: a link is followed, a pipe, a device or a read-only file is left
    alone, and the file keeps its mode and, where we may set them, its owner and group.
    """
    target = os.path.realpath(path)
    scratch = os.path.join(os.path.dirname(target), f".hiergames-{os.urandom(8).hex()}.partial")
    try:
        before = _replaceable(path)
        # Nobody who may not read the old file can open the new one while it is being written.
        mode = 0o666 if before is None else 0o600
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if before is not None:
            _copy_access(before, scratch)
        os.replace(scratch, target)
    except OSError as error:
        if error.filename is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            os.remove(scratch)


def _replaceable(path: str | os.PathLike[str]) -> os.stat_result | None:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise OSError(errno.EISDIR, "It is a folder, not an ordinary file", path)
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "It is not an ordinary file, so it is not replaced", path)
    os.close(os.open(path, os.O_WRONLY))
    # The superuser may open anything, but a file that nobody may write is still meant to be kept.
    if not status.st_mode & 0o222:
        raise OSError(errno.EACCES, "It is read-only", path)
    return status


def _copy_access(before: os.stat_result, path: str) -> None:
    if hasattr(os, "chown"):
        for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    # Some file systems have no modes.
    with suppress(OSError):
        os.chmod(path, stat.S_IMODE(before.st_mode))
