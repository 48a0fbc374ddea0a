"""The container of an exported game: a header, then arrays, each after its length."""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.backend.program import Program
from hiergames._io.atomic import spare_spreadsheets, write_atomically
from hiergames._util.errors import ModelError

Array = NDArray[Any]

MAGIC, VERSION, HEADER_BYTES = b"\x89HGAME\r\n", 2, 24
MOST_BYTES = 2**31 - 8


def program_arrays(programs: Sequence[Program]) -> list[Array]:
    """The number of distinct tables, those tables, and then nine arrays for each program."""
    tables: list[Array] = []
    alike: dict[int, list[int]] = {}

    def number_of(table: Array) -> int:
        candidates = alike.setdefault(zlib.crc32(table.data), [])
        for number in candidates:
            if np.array_equal(tables[number].view(np.int64), table.view(np.int64)):
                return number
        candidates.append(len(tables))
        tables.append(table)
        return candidates[-1]

    arrays: list[Array] = []
    for p in programs:
        arrays += [np.array(p.header._replace(simulators=0), np.int32), p.instructions, p.operands]
        arrays += [p.reals, p.constants, p.outputs, p.means, p.blocks]
        arrays.append(np.array([number_of(table.ravel()) for table in p.tables], np.int32))
    return [np.array([len(tables)], np.int32), *tables, *arrays]


def write(path: str | os.PathLike[str], arrays: Sequence[Array]) -> None:
    """A reader of `path` sees the old file or the new one, never a part of either."""
    length = HEADER_BYTES + sum(8 + array.nbytes + -array.nbytes % 8 for array in arrays)
    if length > MOST_BYTES:
        raise ModelError(
            f"The exported game would take {length:,} bytes; the limit is {MOST_BYTES:,}. "
            "Use smaller scenario tables."
        )
    parts: list[bytes | memoryview] = [struct.pack("<Q", length)]
    for array in arrays:
        stored = np.ascontiguousarray(array.ravel(), array.dtype.newbyteorder("<"))
        parts += [struct.pack("<Q", array.size), stored.data, bytes(-array.nbytes % 8)]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    spare_spreadsheets(path, MAGIC)
    write_atomically(path, [MAGIC, struct.pack("<II", VERSION, checksum), *parts])
