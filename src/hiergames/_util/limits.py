"""Limits on the size of a model, checked before the memory is taken."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hiergames._util.errors import ModelError

MAX_NODES = 5_000_000  # Scalar operations in a game; entries of one array.
MAX_COEFFICIENTS = 20_000_000  # Terms of all sums and matrix products, 16 bytes in each graph.
MAX_FOLLOWER_TERMS = 3_000_000  # Each becomes an entry of a matrix, which a solver may fill in.
MAX_DATA = 250_000_000  # Numbers in one table or constant matrix, 8 bytes each.


def check_entries(shape: Sequence[int], what: str, limit: int = MAX_NODES) -> int:
    """The number of entries of an array of this shape, if one may be made."""
    entries = math.prod(map(int, shape))
    if entries > limit:
        raise ModelError(
            f"{what} would have shape {tuple(map(int, shape))}, which is {entries:,} entries; "
            f"the limit is {limit:,}. Check the shapes, or aggregate the model."
        )
    return entries
