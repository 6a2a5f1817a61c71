import io
import json
import zipfile

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import ooreg
from ooreg import plot
from ooreg.cli import main
from tests.support import close, mixed

matplotlib.use("agg")
DATA = mixed().assign(id=lambda frame: [f"{n:04}" for n in frame.index], a=lambda frame: frame.a + "_1,2")
FIT = ooreg.glm("yes ~ x * a + t + z", DATA, family="binomial")


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    FIT.save("fit.ooreg")

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capfd.readouterr()
        return err if status else json.loads(out) if "--json" in line else out

    yield run
    plt.close("all")


def test_scores_with_their_ids(run):
    for command in ("predict", "residuals"):
        found = pd.read_csv(io.StringIO(run(f"{command} fit.ooreg data.csv --keep id --keep g")), dtype={"id": str})
        pd.testing.assert_frame_equal(found, getattr(FIT, command)(DATA, keep=["id", "g"]))


def test_margins(run):
    expected = FIT.margins(DATA, "x", "b", {"a": "q_1,2", "t": True, "z": [1, 2.5]}, level=0.9).reset_index()
    line = "margins fit.ooreg data.csv --variables x --by b --at a=q_1,2 --at t=true --at z=1,2.5 --level 0.9"
    pd.testing.assert_frame_equal(pd.DataFrame(run(f"{line} --json -o out.parquet --plot out.svg")), expected)
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected)
    assert f"{expected.estimate[3]:.7g}" in run(line)
    assert "also an input" in run(f"{line} -o data.csv", 2)
    assert "COLUMN=VALUE" in run("margins fit.ooreg data.csv --at y=1", 2)


def test_evaluate_and_glance(run):
    assert run("evaluate fit.ooreg data.csv --subset z>2 --json") == pytest.approx(dict(FIT.evaluate(DATA[DATA.z > 2])))
    assert "nobs       300\n" in run("evaluate fit.ooreg data.csv")
    (fits := ooreg.lm("y ~ x", DATA, by="a")).save("many.ooreg")
    close(run("evaluate many.ooreg data.csv --json")["deviance"], fits.glance().deviance.sum())
    one, *many = run("glance fit.ooreg many.ooreg --json")
    assert one == {"model": "fit.ooreg", **FIT.glance()}
    for row, fit in zip(many, fits.values(), strict=True):
        assert list(row)[1:] == list(fit.glance().index)
        close(list(row.values())[1:], fit.glance())
    assert "many.ooreg: q_1,2" in run("glance fit.ooreg many.ooreg")
    assert "fits[key].margins" in run("margins many.ooreg data.csv", 2)
    (path := ooreg.elastic_net("y ~ x + z", DATA, n_lambdas=4)).save("path.ooreg")
    close(run("evaluate path.ooreg data.csv --at 1se --json")["rmse"], path.evaluate(DATA, at="1se").rmse)
    close(run("margins path.ooreg data.csv --json")[0]["estimate"], path.coef["x"])
    assert "no standard errors" in run("table path.ooreg", 2)


def test_tables(run, tmp_path):
    ooreg.lm("y ~ s(x, k=4) + z", DATA).save("smooth.ooreg")
    ooreg.lm("y ~ x", DATA, by="a").save("many.ooreg")
    latex = run("table fit.ooreg smooth.ooreg many.ooreg --labels z=Depth")
    assert r"\multicolumn{1}{c}{q\_1,2}" in latex and f"{FIT.coef['z']:.3f}" in latex and "Depth" in latex
    assert "s(x) & - & x & -" in latex and latex.count("s(x") == 1
    run("table fit.ooreg -o out.html")
    run("table fit.ooreg -o out.docx")
    assert "a=q_1,2" in (tmp_path / "out.html").read_text()
    assert b"a=q_1,2" in zipfile.ZipFile("out.docx").read("word/document.xml")


def test_the_plot_of_margins(run):
    table = FIT.margins(DATA)
    ax = plot.margins(table)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "a = q_1,2", "a = r_1,2", "t = True", "z"]
    close([segment[:, 0] for segment in ax.collections[0].get_segments()], table[["lower", "upper"]])
    assert len(plot.margins(table, most=2).get_yticks()) == 2
    table = FIT.margins(DATA, "a", at={"x": [4, 0, 2]})
    close(plot.margins(table).lines[2].get_xydata(), table.loc["a", "r_1,2"].sort_index().reset_index().iloc[:, :2])
