"""Arithmetic that breaks down on a frame is a fault of that frame, and no crash."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dehalo._errors import DataError


@contextmanager
def breaking_down(message: str) -> Iterator[None]:
    """Turn an overflow, a division by zero or a singular matrix into a `DataError`, before any NaN can spread."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise DataError(message) from error
