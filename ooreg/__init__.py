"""R's `lm` and `glm` for data that does not fit in memory.

>>> fit = ooreg.lm("arr_delay ~ dep_delay + carrier", "flights/")
>>> print(fit.summary())
"""

import importlib as _importlib
import typing as _typing

from ooreg.errors import AccuracyWarning, ConvergenceWarning, OoregError, OoregWarning, SeparationWarning
from ooreg.storage import old_pickles as _old_pickles

if _typing.TYPE_CHECKING:
    from ooreg.api import elastic_net, elastic_net_fit, glm, glm_fit, lm, lm_fit, load, merge
    from ooreg.fits.glm import GLMFit
    from ooreg.fits.linear import LinearFit
    from ooreg.fits.many import Fits
    from ooreg.fits.multinomial import MultinomialFit
    from ooreg.fits.path import PenaltyPath

__version__ = "0.4.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceWarning",
    "Fits",
    "GLMFit",
    "LinearFit",
    "MultinomialFit",
    "OoregError",
    "OoregWarning",
    "PenaltyPath",
    "SeparationWarning",
    "elastic_net",
    "elastic_net_fit",
    "glm",
    "glm_fit",
    "lm",
    "lm_fit",
    "load",
    "merge",
]

_old_pickles.install()


def _unpickle(archive: bytes) -> object:
    """Pickles hold a model in the saved format, and name only this function, which must therefore stay here."""
    return _importlib.import_module("ooreg.api").from_archive(archive)


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """NumPy, SciPy and PyArrow load with the first name that needs them, not with `import ooreg`."""
        if name in ("plot", "sklearn"):
            return _importlib.import_module(f"ooreg.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'ooreg' has no attribute {name!r}")
        return getattr(_importlib.import_module("ooreg.api"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
