"""ooreg and its peers, each with its fastest settings that agree to 1e-7.

Coefficients come in one order: the intercept, any factors' contrasts, then the numeric columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bench import workloads
from bench.models import files_in

Work = Callable[[], Any]


def _read(path: str, columns: Sequence[str]) -> Any:
    """Polars reads Parquet fastest, so the peers that need a frame get theirs from it."""
    import polars as pl

    return pl.read_parquet(files_in(path), columns=list(columns))


def _pandas(path: str, columns: Sequence[str], factors: Sequence[str]) -> Any:
    import pyarrow.parquet as pq

    if (files := files_in(path))[0].endswith(".csv"):
        import polars as pl

        types = dict.fromkeys(factors, pl.Categorical)
        frame = pl.scan_csv(files, schema_overrides=types).select(columns).collect().to_pandas()
    else:
        frame = pq.read_table(files, columns=list(columns), read_dictionary=list(factors)).to_pandas()
    for name in factors:
        frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def floor(path: str, y: str, xs: list[str], factors: Sequence[str] = ()) -> Work:
    """PyArrow decoding the same columns on all cores, and doing nothing with them."""
    import os
    from concurrent.futures import ThreadPoolExecutor

    import pyarrow.csv
    import pyarrow.parquet as pq

    columns = [y, *xs, *factors]

    def decode(file: str) -> None:
        if file.endswith(".csv"):
            pyarrow.csv.read_csv(file, convert_options=pyarrow.csv.ConvertOptions(include_columns=columns))
            return
        reader = pq.ParquetFile(file, read_dictionary=factors, pre_buffer=False, buffer_size=1 << 16)
        for _ in reader.iter_batches(1 << 17, columns=columns, use_threads=False):
            pass

    def work() -> None:
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            list(pool.map(decode, files_in(path)))

    return work


def ooreg_files(
    path: str, y: str, xs: list[str], factors: Sequence[str] = (), absorb: str = "", workers: int = 0, **options: Any
) -> Work:
    import ooreg

    formula = f"{y} ~ {' + '.join([*factors, *xs])}{absorb}"
    model = ooreg.glm if "family" in options else ooreg.lm
    if workers:
        from distributed import Client

        options["client"] = Client(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )

    def work() -> Any:
        fit = model(formula, path, **options)
        return fit.coef, {"passes": fit.passes, "solver": fit.solver, "se": float(fit.se.iloc[-1])}

    return work


def polars_ds(path: str, y: str, xs: list[str]) -> Work:
    import polars_ds as pds

    def work() -> Any:
        coef = (
            _read(path, [y, *xs])
            .select(pds.lin_reg(*xs, target=y, add_bias=True, solver="cholesky", singular_x_tol=0.0))
            .item()
        )
        return np.roll(coef.to_numpy(), 1)

    return work


def sklearn_cholesky(path: str, y: str, xs: list[str]) -> Work:
    import polars  # noqa: F401 - a missing reader is reported as missing
    from sklearn import config_context
    from sklearn.linear_model import Ridge

    def work() -> Any:
        frame = _read(path, [y, *xs])
        with config_context(assume_finite=True):
            model = Ridge(alpha=0, solver="cholesky", copy_X=False).fit(
                frame.select(xs).to_numpy(writable=True), frame[y].to_numpy()
            )
        return np.append(model.intercept_, model.coef_)

    return work


def _glum_fit(x: Any, y: Any, family: str) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family=family, alpha=0, drop_first=True, gradient_tol=1e-8, solver="irls-ls"
    ).fit(x, y)
    return np.append(model.intercept_, model.coef_)


def glum(path: str, y: str, xs: list[str], factors: Sequence[str] = (), family: str = "normal") -> Work:
    import glum  # noqa: F401

    def work() -> Any:
        if factors:
            frame = _pandas(path, [y, *factors, *xs], factors)
            return _glum_fit(frame[[*factors, *xs]], frame[y].to_numpy(float), family)
        frame = _read(path, [y, *xs])
        return _glum_fit(frame.select(xs).to_numpy(), frame[y].to_numpy().astype(float), family)

    return work


def pyfixest(path: str, y: str, xs: list[str], effects: list[str], cluster: str | None = None) -> Work:
    import pyfixest as pf

    def work() -> Any:
        frame = _pandas(path, [y, *xs, *effects], () if cluster else effects)
        settings = {
            "vcov": {"CRV1": cluster} if cluster else "iid",
            "lean": True,
            "store_data": False,
            "copy_data": False,
        }
        fit = pf.feols(f"{y} ~ {' + '.join(xs)} | {' + '.join(effects)}", frame, fixef_rm="none", **settings)
        return fit.coef(), {"se": float(fit.se().iloc[-1])}

    return work


def dask_lstsq(path: str, y: str, xs: list[str]) -> Work:
    import dask
    import dask.array as da
    import pyarrow.parquet as pq

    def load(file: str) -> np.ndarray:
        table = pq.read_table(file, columns=[*xs, y], use_threads=False)
        return np.array([np.ones(len(table)), *(column.to_numpy() for column in table.columns)]).T

    def work() -> Any:
        shapes = {file: (pq.read_metadata(file).num_rows, len(xs) + 2) for file in files_in(path)}
        whole = da.concatenate([da.from_delayed(dask.delayed(load)(file), shapes[file], float) for file in shapes])
        return da.linalg.lstsq(whole[:, :-1], whole[:, -1])[0].compute()

    return work


def ooreg_lasso(path: str, y: str, xs: list[str], penalty: float) -> Work:
    import ooreg

    def work() -> Any:
        return (
            ooreg.elastic_net(f"{y} ~ {' + '.join(xs)}", path, lambdas=penalty * np.geomspace(1, 1e-4, 100))
            .coefs.iloc[:, 1:]
            .loc[lambda c: c.index[50]]
        )

    return work


def sklearn_lasso(path: str, y: str, xs: list[str], penalty: float) -> Work:
    import polars  # noqa: F401
    from sklearn.linear_model import Lasso, LassoCV

    def work() -> Any:
        frame, penalties = _read(path, [y, *xs]), penalty * np.geomspace(1, 1e-4, 100)
        x, target = frame.select(xs).to_numpy(writable=True), frame[y].to_numpy()
        del frame
        x /= (scales := x.std(axis=0))
        LassoCV(alphas=penalties, cv=10, precompute=True, copy_X=False).fit(x, target)
        # The folds differ, and so may the best penalty. Comparing at a fixed one takes a small share of the time.
        return Lasso(penalties[50], precompute=True, tol=1e-12, copy_X=False).fit(x, target).coef_ / scales

    return work


def ooreg_sparse(shape: list[int], **options: Any) -> Work:
    import ooreg

    x, y, z = workloads.sparse(*shape)
    held = 12 * shape[0] * shape[2] + x.indptr.nbytes + y.nbytes + z.nbytes  # Summing duplicates frees nothing.

    def work() -> Any:
        fit = ooreg.glm_fit(x, z, **options) if "family" in options else ooreg.lm_fit(x, y, **options)
        facts = {"passes": fit.passes, "solver": fit.solver, "converged": fit.converged, "se": float(fit.se.iloc[-1])}
        return fit.coef.fillna(0), facts | {"input_mb": held / 1e6}

    return work


def glum_sparse(shape: list[int]) -> Work:
    import glum  # noqa: F401
    from scipy.sparse import csr_matrix

    x, y, _ = workloads.sparse(*shape)
    return lambda: _glum_fit(csr_matrix(x).tocsc(), y, "normal")


def sklearn_sparse(shape: list[int], tol: float, ridge: float = 0.0, logistic: bool = False) -> Work:
    from sklearn.linear_model import LogisticRegression, Ridge

    x, y, z = workloads.sparse(*shape)

    def work() -> Any:
        if logistic:  # Its objective is half the deviance plus b'b / 2C.
            model = LogisticRegression(C=1 / ridge, solver="newton-cg", tol=tol, max_iter=1000).fit(x, z)
        else:
            model = Ridge(alpha=ridge, solver="sparse_cg", tol=tol, copy_X=False, max_iter=100_000).fit(x, y)
        return np.append(model.intercept_, model.coef_)

    return work


def scipy_jacobi(shape: list[int], tol: float, ridge: float) -> Work:
    from scipy.sparse.linalg import LinearOperator, cg

    x, y, _ = workloads.sparse(*shape)

    def work() -> Any:
        rows, width = x.shape
        means = np.ones(rows) @ x / rows
        diagonal = np.bincount(x.indices, x.data**2, width) - rows * means**2 + ridge
        normal = LinearOperator(
            (width, width), lambda v: (x @ v) @ x - rows * means * (means @ v) + ridge * v, dtype=float
        )
        coef, _ = cg(
            normal, (y - y.mean()) @ x, rtol=tol, M=LinearOperator((width, width), lambda v: v / diagonal, dtype=float)
        )
        return np.append(y.mean() - means @ coef, coef)

    return work
