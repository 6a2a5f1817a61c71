"""scikit-learn estimators: `pip install 'ooreg[sklearn]'`.

They have scikit-learn's objectives and default penalties, take dense, sparse or Dask input, and keep the whole ooreg
fit, with its standard errors or its path, as `fit_`.
"""

from ooreg.errors import import_extra

import_extra("sklearn", "sklearn")

from ooreg.sklearn.lasso import ElasticNet, ElasticNetCV, Lasso, LassoCV  # noqa: E402
from ooreg.sklearn.linear import LinearRegression, LogisticRegression, PoissonRegressor, Ridge  # noqa: E402

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LogisticRegression",
    "PoissonRegressor",
    "Ridge",
]

for _name in __all__:  # Pickles name this module, which stays, and not the ones behind it.
    globals()[_name].__module__ = __name__


def __dir__() -> list[str]:
    return __all__
