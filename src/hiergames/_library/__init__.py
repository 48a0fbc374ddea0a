"""Where the C library and its header are installed."""

from __future__ import annotations

from pathlib import Path

_FOLDER = Path(__file__).resolve().parent


def get_include() -> str:
    """The folder that holds `hiergames.h`, and the Fortran module `hiergames.f90`.

    Returns
    -------
    str
        Its parent is the prefix to give CMake.
    """
    return str(_FOLDER / "include")


def get_library() -> str:
    """The path of the shared library `libhiergames`, which needs no Python.

    Returns
    -------
    str
        The folder `pkgconfig` beside it is the one to give pkg-config.

    Raises
    ------
    FileNotFoundError
        This installation has no library: it is built on Linux, and not by an editable install.
    """
    path = _FOLDER / "lib" / "libhiergames.so"
    if not path.is_file():
        raise FileNotFoundError(
            "This installation of hiergames has no C library. Install it on Linux with "
            "`pip install .`, without --editable."
        )
    return str(path)
