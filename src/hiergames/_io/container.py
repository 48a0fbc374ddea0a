"""The envelope of saved results and checkpoints; docs/files.md gives its layout."""

from __future__ import annotations

import hashlib
import json
import math
import os
import stat
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._io.atomic import write_atomically
from hiergames._util.errors import ModelError

Arrays = dict[str, NDArray[Any]]

PREAMBLE = struct.Struct("<16sIIQ")  # Kind, version, bytes of the header, bytes of the arrays.
CHECKSUM_BYTES = 32
MOST_HEADER_BYTES, MOST_ARRAY_BYTES = 2**26, 2**32
TYPES = {"f": "<f8", "i": "<i8", "u": "|u1"}
RESULT, SOLVE, SWEEP = b"hiergames result", b"hiergames solve ", b"hiergames sweep "
KINDS = {RESULT: "a saved result", SOLVE: "a solve's checkpoint", SWEEP: "a sweep's checkpoint"}


def as_path(path: Any, what: str) -> str:
    if not isinstance(path, str | bytes | os.PathLike) or not os.fspath(path):
        raise ModelError(f"{what} must be the path of a file, not {path!r}.")
    return os.path.abspath(os.fsdecode(path))


def write(
    path: str, kind: bytes, version: int, fields: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Replace the file in one step, so that a failure leaves the previous one whole."""
    stored = {name: np.asarray(a, TYPES[a.dtype.kind], order="C") for name, a in arrays.items()}
    listed = [[name, array.dtype.str, array.shape] for name, array in stored.items()]
    header = json.dumps({**fields, "arrays": listed}, allow_nan=False).encode()
    size = sum(array.nbytes for array in stored.values())
    if len(header) > MOST_HEADER_BYTES or size > MOST_ARRAY_BYTES:
        raise OSError(f"'{path}' would pass the size that {KINDS[kind]} may have.")
    parts: list[Any] = [PREAMBLE.pack(kind, version, len(header), size), header]
    parts += [array.reshape(-1).data for array in stored.values()]
    checksum = hashlib.sha256()
    for part in parts:
        checksum.update(part)
    write_atomically(path, [*parts, checksum.digest()])


def read(path: str, kind: bytes, newest: int) -> tuple[dict[str, Any], Arrays]:
    """Fields and read-only arrays. No more memory is taken for arrays than the file's own size."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise ModelError(f"'{path}' is not an ordinary file. Give the path of {KINDS[kind]}.")
    with open(path, "rb") as file:
        preamble = file.read(PREAMBLE.size)
        found, version, header, size = PREAMBLE.unpack(preamble.ljust(PREAMBLE.size, b"\0"))
        if found != kind:
            what = KINDS.get(found, "damaged, or was not written by hiergames")
            raise ModelError(f"'{path}' is not {KINDS[kind]}: it is {what}. Give another path.")
        if version > newest:
            raise ModelError(
                f"'{path}' has format version {version}, and this release reads up to {newest}. "
                "It is damaged, or needs a newer hiergames."
            )
        length = header + size + CHECKSUM_BYTES
        with interpreting(path):
            require(header <= MOST_HEADER_BYTES and size <= MOST_ARRAY_BYTES, "it is too large")
            actual = os.fstat(file.fileno()).st_size
            require(actual == PREAMBLE.size + length, "its length is wrong")
        content = memoryview(file.read(length))
    with interpreting(path):
        checksum = hashlib.sha256(preamble)
        checksum.update(content[:-CHECKSUM_BYTES])
        require(checksum.digest() == bytes(content[-CHECKSUM_BYTES:]), "its checksum is wrong")
        fields, arrays, offset = json.loads(bytes(content[:header])), {}, header
        for name, dtype, shape in fields.pop("arrays"):
            require(dtype in TYPES.values(), "an array has an unknown type")
            require(len(shape) <= 32 and all(map(is_count, shape)), "an array has no valid shape")
            end = offset + math.prod(shape) * np.dtype(dtype).itemsize
            require(end <= header + size, "an array passes the end")
            arrays[name], offset = np.frombuffer(content[offset:end], dtype).reshape(shape), end
        return fields, arrays


def is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**64


def require(condition: Any, otherwise: str = "its parts do not fit together") -> None:
    if not condition:
        raise ValueError(otherwise)


@contextmanager
def interpreting(path: str) -> Iterator[None]:
    """Whatever goes wrong while a file's content is taken apart is that file's fault."""
    try:
        yield
    except ModelError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as e:
        reason = e if type(e) is ValueError else "its parts do not fit together"
        raise ModelError(
            f"'{path}' is damaged: {reason}. Restore it from a copy, or remove it."
        ) from e
