"""Optional dependencies, imported when first used."""

from __future__ import annotations

import importlib
from typing import Any


def optional_module(name: str, purpose: str) -> Any:
    package = name.partition(".")[0]
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}. Install it with: pip install {package}", name=package
        ) from error
