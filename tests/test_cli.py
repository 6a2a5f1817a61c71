import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

import ooreg
from ooreg.cli import main
from ooreg.cli.arguments import build_parser
from ooreg.options import FitKeywords, PathKeywords
from tests.support import LINE, LINE_COEF, LINE_SE, chunks, close, least_squares, mixed, printed, same_fit, with_ones

DATA = mixed()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def run(*words, status=0):
        assert main(words) == status
        out, err = capsys.readouterr()
        assert not (out if status else err)
        return err if status else json.loads(out) if "--json" in words else out

    return run


def test_json(run):
    LINE.assign(c=7).to_parquet("b.parquet")
    result = run("fit", "y ~ x + c", "b.parquet", "--json")
    assert result["coef"] == {"Intercept": pytest.approx(LINE_COEF[0]), "x": pytest.approx(LINE_COEF[1]), "c": None}
    assert result["se"] == {"Intercept": pytest.approx(LINE_SE[0]), "x": pytest.approx(LINE_SE[1]), "c": None}
    assert (result["nobs"], result["df_resid"], result["aliased"], result["converged"]) == (6, 4, ["c"], True)


def test_every_option_is_a_flag():
    flags = vars(build_parser().parse_args(["fit", "y ~ x", "data"]))
    assert set(FitKeywords.__annotations__) - set(flags) == {"client"}
    flags = vars(build_parser().parse_args(["path", "y ~ x", "data"]))
    assert set(PathKeywords.__annotations__) - set(flags) == {"client"}


def test_every_flag_is_explained():
    commands = next(action.choices for action in build_parser()._actions if action.choices)
    assert not [action.dest for parser in commands.values() for action in parser._actions if not action.help]


def test_a_bad_number_of_rows_is_refused_before_the_fit(run, capsys):
    with pytest.raises(SystemExit):
        run("fit", "y ~ x", "data.csv", "--max-rows", "-1")
    assert "at least 0" in capsys.readouterr().err


def test_selection_does_not_replace_its_data(run):
    DATA.to_csv("rows", index=False)
    run("fit", "yes ~ x + o", "rows", "--family", "binomial", "--save", "m")
    assert "also an input" in run("select", "m", "--data", "rows", "--save", "rows", status=2)
    assert "this model is not" in run("summary", "m", "--at", "1se", status=2)


def test_a_path_of_a_matrix_is_evaluated_with_its_trials(run):
    dump_svmlight_file(DATA[["x", "z"]], DATA.wins, "data.svm")
    np.savetxt("n.txt", DATA.n)
    line = "path y~. data.svm --family binomial --trials n.txt --folds none --lambdas 0 --save p"
    run(*line.split())
    found = run("evaluate", "p", "data.svm", "--trials", "n.txt", "--at", "0", "--json")
    close(found["deviance"], ooreg.glm("wins ~ x + z", DATA, family="binomial", trials="n").deviance)


def test_a_path_is_fitted_saved_shown_and_applied(run):
    flags = "--family poisson --folds f --l1-ratio 0.5 --n-lambdas 6 --penalty-factor a=0 --penalty-factor x=2"
    result = run("path", "count ~ x + z + a", "data.csv", *flags.split(), "--save", "p.ooreg", "--json")
    options = {"family": "poisson", "n_lambdas": 6, "penalty_factor": {"a": 0, "x": 2}}
    expected = ooreg.elastic_net("count ~ x + z + a", DATA, 0.5, "f", **options)
    close(pd.DataFrame(result["table"]), expected.table, 1e-8, 1e-12)
    close([*result["coef"].values(), result["lambda_1se"]], [*expected.coef, expected.lambda_1se], 1e-8)
    shown = run("summary", "p.ooreg", "--at", f"{expected.table['lambda'][0]:.5g}")
    assert [line.split()[0] for line in shown.splitlines()[-3:]] == ["Intercept", "a[T.q]", "a[T.r]"]
    close(run("predict", "p.ooreg", "data.csv", "--at", "1se").split()[1:], expected.predict(DATA, at="1se"), 1e-8)


def test_a_path_of_a_matrix_without_folds(run):
    dump_svmlight_file(DATA[["x", "z"]], DATA.y, "data.svm")
    result = run("path", "y ~ .", "data.svm", "--folds", "none", "--lambdas", "0.5,0", "--save", "p.ooreg", "--json")
    close(list(result["coef"].values()), ooreg.lm("y ~ x + z", DATA).coef)
    assert "with --at" in run("predict", "p.ooreg", "data.svm", status=2)


def test_flags_reach_the_fit(run):
    flags = "--family binomial --link probit --trials n --weights f --weight-type frequency"
    flags += " --offset o --ridge 2 --cluster g --cluster h"
    text = run(
        "fit", "wins ~ x + a", "data.csv", *flags.split(), "--memory", "1MB", "--threads", "1", "--save", "model"
    )
    options = {
        "link": "probit",
        "trials": "n",
        "weights": "f",
        "weight_type": "frequency",
        "offset": "o",
        "ridge": 2,
        "cluster": ["g", "h"],
    }
    same_fit(ooreg.load("model"), ooreg.glm("wins ~ x + a", DATA, family="binomial", **options))
    assert text == run("summary", "model") == ooreg.load("model").summary() + "\n"


def test_predict_merge_and_select(run):
    for number, part in enumerate(chunks(DATA, 2)):
        part.to_parquet(f"{number}.parquet")
        run("fit", "y ~ x + a + o + t", f"{number}.parquet", "--save", f"{number}.ooreg")
    run("merge", "0.ooreg", "1.ooreg", "-o", "all.ooreg")
    expected = ooreg.lm("y ~ x + a + o + t", DATA)
    run("predict", "all.ooreg", "0.parquet", "-o", "out.csv", "1.parquet", "--interval", "prediction")
    close(pd.read_csv("out.csv"), expected.predict(DATA, "prediction"))
    close(list(map(float, run("predict", "all.ooreg", "data.csv").split()[1:])), expected.predict(DATA))
    assert "- o" in run("select", "all.ooreg", "--criterion", "bic", "--save", "chosen")
    same_fit(ooreg.load("chosen"), expected.step(criterion="bic"))
    assert list(run("select", "all.ooreg", "--method", "subsets", "--max-size", "2", "--json")["coef"]) == [
        "Intercept",
        "x",
        "a[T.q]",
    ]


def test_svmlight(run):
    x = DATA[["x", "z"]].to_numpy()
    dump_svmlight_file(x, 2 * DATA.yes - 1, "train.svm", zero_based=False)
    result = run("fit", "y ~ . - 1", "train.svm", "--family", "binomial", "--vcov", "none", "--json")
    close(list(result["coef"].values()), ooreg.glm_fit(x, DATA.yes, family="binomial", intercept=False).coef)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "y ~ zz", "data.csv"], "Did you mean 'z'"),
        (["fit", "y ~ x", "dat.csv"], "Did you mean 'data.csv'"),
        (["fit", "y ~ (x", "data.csv"], "Bad formula"),
        (["fit", "y ~ x", "data.csv", "--save", "data.csv"], "also an input"),
        (["fit", "y ~ x", "data.csv", "--save", "no/model"], "no folder"),
        (["fit", "y ~ x", "data.csv", "--link", "log"], "need --family"),
        (["fit", "a ~ x", "data.csv"], "--na-values='"),
        (["fit", "y ~ C(x)", "data.csv", "--memory", "1MB"], "--vcov none"),
        (["summary", "data.csv"], "not an ooreg model"),
        (["predict", "none", "data.csv"], "no file"),
    ],
)
def test_a_mistake_gives_a_short_message_and_status_2(run, words, message):
    error = run(*words, status=2)
    assert error.startswith("ooreg: error: ")
    assert message in error


def test_a_fit_of_standard_input_warns_on_stderr_and_loads_no_heavy_library():
    script = (
        "import runpy, sys, ooreg.cli; assert 'numpy' not in sys.modules\n"
        "try: runpy.run_module('ooreg', run_name='__main__')\n"
        "finally: assert not {'numba', 'dask', 'matplotlib', 'fsspec', 'tqdm', 'pandas'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", script, "fit", "y ~ sqrt(x - 1) + a", "-"]
    done = subprocess.run(command, input=DATA.to_csv(), capture_output=True, text=True, check=True)
    assert done.stderr.startswith("ooreg: warning: sqrt(x - 1) is undefined")
    rows = DATA[DATA.x >= 1]
    expected, _ = least_squares(with_ones(np.c_[np.sqrt(rows.x - 1), rows.a == "q", rows.a == "r"]), rows.y)
    shown = next(line.split()[1] for line in done.stdout.splitlines() if line.startswith("a[T.q]"))
    printed(expected[2], shown)


def test_a_fault_in_a_pipe_names_no_temporary_file(run):
    reading, writing = os.pipe()
    with open(reading), open(writing, "w") as pipe:
        pipe.write("x,y\n1,2\n2,oops\n3,5\n")
        pipe.close()
        error = run("fit", "y ~ x", f"/dev/fd/{reading}", status=2)
    assert error.startswith("ooreg: error: Line 3 of the piped input has 'oops'")


def test_a_matrix_takes_no_expression_as_its_response_and_keeps_its_other_files(run):
    dump_svmlight_file(DATA[["x", "z"]], DATA.yes, "data.svm")
    np.savetxt("n.txt", DATA.n)
    assert "Write 'y ~ .'" in run("fit", "log(y) ~ .", "data.svm", status=2)
    for flags in (("--cluster", "n.txt"), ("--family", "binomial", "--trials", "n.txt")):
        assert "also an input" in run("fit", "y ~ .", "data.svm", *flags, "--save", "n.txt", status=2)
    run("fit", "y ~ .", "data.svm", "--weights", "n.txt", "--save", "m")
    run("predict", "m", "data.svm", "--weights", "n.txt", "--interval", "prediction", "-o", "out.csv")
    close(pd.read_csv("out.csv"), ooreg.lm("yes ~ x + z", DATA, weights="n").predict(DATA, interval="prediction"))


def test_absorbed_and_empty_models(run):
    close(run("fit", "y ~ x | g", "data.csv", "--json")["within_r2"], ooreg.lm("y ~ x | g", DATA).within_r2)
    run("fit", "y ~ 1", "data.csv", "--save", "m")
    assert "no columns to choose" in run("select", "m", "--method", "subsets", status=2)
