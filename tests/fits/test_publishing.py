import html
import re

import maketables
import pandas as pd
import statsmodels.formula.api as smf

import ooreg
from tests.support import mixed

DATA = mixed().rename(columns={"x": "x_1", "z": "x_1_b", "g": "firm_id"})
LEVELS = ["a", r"\input{secret}", "<script>x</script>", "R&D", "a & b", "5% #1", "$x^^5c~", "p_q:r", "two\nlines", "&"]


def test_a_table_is_that_of_statsmodels_fits():
    formula = "y ~ x_1 * a + t"
    settings = {
        "model_stats": ["N", "r2", "adj_r2", "ll", "fvalue"],
        "coef_fmt": "b:.6f* (se:.6f) t:.4f p:.4f ci95l:.5f",
    }
    ours, theirs = ooreg.lm(formula, DATA), smf.ols(formula, DATA).fit()
    table = maketables.ETable([ours, theirs], labels={"x_1": "Income"}, **settings).df
    table = table[[" × " not in name for _, name in table.index]]  # noqa: RUF001 - they order its parts differently
    assert ("coef", "Income") in table.index and len(table) == 10
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()


def test_contrasts_are_shown_as_they_are_reported():
    ours, theirs = ooreg.lm("y ~ C(a, Sum)", DATA), smf.ols("y ~ C(a, Sum)", DATA).fit()
    table = maketables.ETable([ours, theirs], model_stats=[]).df
    assert len(table) == 3 and table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()


def test_a_multinomial_fit_has_a_column_for_each_class():
    fit = ooreg.glm("a ~ x_1", DATA, family="multinomial")
    table = maketables.ETable(fit, coef_fmt="b:.5f").df
    assert table.columns.get_level_values(0).tolist() == ["a = q", "a = r"]
    assert table.loc["coef", "x_1"].tolist() == [f"{value:.5f}" for value in fit.coef.loc["x_1"]]


def test_effects_clusters_and_instruments_are_shown():
    fits = [
        ooreg.lm("y ~ x_1 | firm_id + a^b", DATA, cluster="firm_id"),
        ooreg.lm("y ~ w | x_1 ~ count", DATA, vcov="HC1"),
        ooreg.glm("yes ~ x_1 + I(2 * x_1)", DATA, family="binomial", vcov=None),
    ]
    rows = maketables.ETable(fits).df.droplevel(0).T.to_dict("list")
    assert (rows["firm_id"], rows["a^b"]) == (["x", "-", "-"], ["x", "-", "-"])
    assert rows["S.E. type"] == ["by: firm_id", "HC1", "-"]
    assert rows["Observations"] == ["300"] * 3 and "I(2 * x_1)" not in rows
    rows = maketables.ETable(fits, model_stats=["n_clusters", "fstat_1st"]).df.droplevel(0).T.to_dict("list")
    assert rows["Clusters"] == ["25", "-", "-"]
    first = smf.ols("x_1 ~ w + count", DATA).fit(cov_type="HC1")
    assert rows["First-stage F"][1] == f"{first.tvalues['count'] ** 2:.3f}"


def test_names_stay_text():
    frame = DATA.assign(**{"k_k": pd.Categorical(LEVELS * 30, LEVELS), "cost_$": DATA.y})
    formula = "`cost_$` ~ x_1 + log(x_1_b):k_k + k_k + I(w^2) + C(i) + I(b %in% ['k', 'l_m']) | firm_id"
    table = maketables.ETable([ooreg.lm(formula, frame, cluster="firm_id")], labels={"w": "$x_1$"}, tab_label="t:x_1")
    page = table.make("gt").as_raw_html()
    assert "<script>" not in page and "x_1_b" in page and "k_k=&lt;script&gt;" in page
    assert all(level.replace("\n", r"\n") in html.unescape(page).replace("\u2060", "") for level in LEVELS)
    latex = str(table.make("tex"))
    assert r"\label{t:x_1}" in latex and "\u2060" not in latex
    body = latex[latex.index(r"\toprule") : latex.index(r"\bottomrule")].replace("$R^2$", "").replace(r"$\times$", "")
    assert not re.findall(r"(?<!\\)[_%#$^~<>]|\\input", body)
    assert {len(re.findall(r"(?<!\\)&", line)) for line in body.splitlines() if line.endswith(r"\\")} == {1}
    assert r"k\_k=\textbackslash{}input\{secret\} &" in body and r"log(x\_1\_b)" in body


def test_mathematics_and_other_tables_are_left_alone():
    caption = "$y = a + x_1$, $z=x_1$, $v[x_1]$"
    other = maketables.MTable(pd.DataFrame({"a": [caption]}), caption=caption)
    before = str(other.make("tex"))
    fits = [ooreg.lm(formula, DATA) for formula in ("x_1_b ~ w * x_1", "x_1 ~ w + i(a, x_1_b)")]
    latex = str(maketables.ETable(fits, caption=caption).make("tex"))
    assert caption in latex and not re.findall(r"(?<!\\)_", latex.replace(caption, ""))
    assert str(other.make("tex")) == before
