import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import ooreg
from ooreg import plot
from ooreg.cli import main
from tests.support import chunks, close, mixed

matplotlib.use("agg")
DATA = mixed()


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.draw_without_rendering()


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ ns(x, df=3) + a + t + C(i)", {}), ("yes ~ x", {"family": "binomial"})]
)
def test_the_curve_is_the_prediction_over_the_data(ax, formula, options):
    fit = (ooreg.glm if options else ooreg.lm)(formula, DATA, **options)
    assert plot.curve(fit, iter(chunks(DATA, 3)), ax=ax) is ax
    x, mean = ax.lines[0].get_data()
    close(mean, fit.predict({"x": x, **{name: [DATA[name].mode()[0]] * len(x) for name in "ati"}}))
    close(
        sorted(map(tuple, ax.collections[0].get_offsets())),
        sorted(zip(DATA.x, DATA[formula.split()[0]], strict=True)),
        1e-9,
        1e-12,
    )


def test_residual_plots_take_one_read_and_a_bounded_sample():
    data = mixed(12_000)
    fit = ooreg.lm("y ~ x", data)
    residuals, quantiles, *_ = plot.diagnostics(fit, iter(chunks(data, 7))).axes
    points = residuals.collections[0].get_offsets()
    assert len(points) == 4000
    assert np.isin(points[:, 1].round(9), fit.residuals(data).round(9)).mean() > 0.999
    normal, observed = quantiles.collections[0].get_offsets().T
    close(observed, np.sort(fit.residuals(data))[np.round(stats.norm.cdf(normal) * len(data) - 0.5).astype(int)], 1e-7)


def test_a_matrix_fit(ax):
    fit = ooreg.lm_fit(DATA[["x"]], DATA.y)
    assert len(plot.residuals(fit, DATA[["x"]], y=DATA.y, ax=ax).collections[0].get_offsets()) == len(DATA)
    assert plot.qq(fit, DATA[["x"]], y=DATA.y).get_title() == "Normal Q-Q"


def test_coefficients_are_limited_and_their_names_are_plain_text(ax):
    fit = ooreg.lm("y ~ C(k) + `$x_{`", DATA.assign(k=DATA.index % 50, **{"$x_{": DATA.x}))
    plot.coefficients(fit, ax=ax)
    assert ax.get_title() == "The 30 most significant of 50 coefficients"
    close(ax.collections[0].get_segments()[-1][:, 0], fit.confint().iloc[-1])
    one = plot.coefficients(fit, "Intercept", level=0.995)
    assert one.get_xlabel() == "Estimate, with 99.5% interval"
    close(one.collections[0].get_segments()[0][:, 0], fit.confint(0.995).iloc[0])


def test_convergence(ax):
    fit = ooreg.glm("yes ~ x + z", DATA, family="binomial", solver="lbfgs")
    close(plot.convergence(fit, ax=ax).lines[0].get_ydata(), fit.history.gradient_norm)
    with pytest.raises(ooreg.OoregError, match="no steps"):
        plot.convergence(ooreg.lm("y ~ x", DATA))


def test_subsets_and_paths(ax):
    table, path = (
        ooreg.lm("y ~ x + z + a + o", DATA).best_subsets(),
        ooreg.elastic_net("y ~ x + z + C(h)", DATA, n_lambdas=8),
    )
    close(plot.subsets(table, ax=ax).lines[2].get_ydata(), table.bic - table.bic.min())
    close(plot.cross_validation(path).lines[0].get_ydata(), path.table.cv_mse)
    assert len(plot.path(path).lines) == 13 + 2


def test_the_command_line_writes_diagnostics(tmp_path):
    DATA.to_csv(tmp_path / "data.csv")
    assert (
        main(
            ["fit", "yes ~ x", str(tmp_path / "data.csv"), "--family", "binomial", "--plot", str(tmp_path / "fit.png")]
        )
        == 0
    )
    assert plt.imread(tmp_path / "fit.png").shape[:2] == (950, 1200)


def test_the_plots_of_a_glms_path_and_of_a_wide_one(tmp_path):
    path = ooreg.elastic_net("yes ~ x + z", DATA, folds=3, family="binomial", n_lambdas=5)
    close(plot.cross_validation(path).lines[0].get_ydata(), path.table.cv_deviance)
    x = np.random.default_rng(0).normal(size=(20, 520))
    ridge = ooreg.elastic_net_fit(x, x[:, 7], 0, None, n_lambdas=3)
    lines = plot.path(ridge).lines
    assert (len(lines), lines[-10].get_label()) == (500, " x7")
    close(lines[-10].get_ydata(), ridge.coefs["x7"])
    with pytest.raises(ooreg.OoregError, match="no cross-validation"):
        plot.cross_validation(ridge)
    DATA.to_csv(tmp_path / "data.csv")
    assert main(["path", "y ~ x + a", str(tmp_path / "data.csv"), "--plot", str(tmp_path / "path.png")]) == 0
    assert plt.imread(tmp_path / "path.png").shape[:2] == (480, 1400)
