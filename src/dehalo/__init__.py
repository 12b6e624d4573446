"""Find the moons of asteroids in adaptive-optics images.

The names in `__all__` are the public interface. Every module whose name starts with an underscore may change.
"""

from typing import TYPE_CHECKING, Any

from dehalo._errors import DehaloError
from dehalo._version import __version__

if TYPE_CHECKING:
    from dehalo._api import Reduction, reduce_frame

__all__ = ["DehaloError", "Reduction", "__version__", "reduce_frame"]


def __getattr__(name: str) -> Any:
    """Import the numerical code on first use, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'dehalo' has no attribute '{name}'")
    from dehalo import _api

    return getattr(_api, name)
