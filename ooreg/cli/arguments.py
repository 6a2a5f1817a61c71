"""The command line's grammar. It imports nothing heavy, so `--help` is instant."""

from __future__ import annotations

import argparse
import json
import re
from typing import Any

from ooreg import __version__
from ooreg.options import FORMATS, GLM_SOLVERS, VCOVS, FitKeywords, PathKeywords

_EXAMPLES = {
    "fit": """\
  ooreg fit 'arr_delay ~ dep_delay + carrier' flights/
  ooreg fit 'late ~ dep_delay + C(month)' 'flights/*.csv.gz' --family binomial --save late.ooreg
  ooreg fit 'wage ~ tenure | firm + year' panel.parquet --cluster firm --json
  ooreg fit 'sales ~ price' sales/ --by store --tidy slopes.parquet
  ooreg fit 'y ~ .' train.svm --ridge 1 --vcov none
  zcat sales.csv.gz | ooreg fit 'sales ~ price' - --sep ';' --decimal ,""",
    "path": "  ooreg path 'late ~ dep_delay + carrier + dest' flights/ --family binomial --save late.ooreg\n"
    "  ooreg path 'y ~ .' train.svm --l1-ratio 0.5 --folds 5 --plot path.png",
    "predict": "  ooreg predict late.ooreg today/ -o scores.parquet\n"
    "  ooreg predict wage.ooreg new.csv --interval prediction",
    "residuals": "  ooreg residuals wage.ooreg panel.parquet --keep id -o residuals.parquet",
    "margins": "  ooreg margins late.ooreg flights/ --plot margins.png\n"
    "  ooreg margins late.ooreg flights/ --variables carrier --by origin --at dep_delay=0,30",
    "evaluate": "  ooreg evaluate late.ooreg held_out/ --json",
    "glance": "  ooreg glance small.ooreg full.ooreg",
    "table": "  ooreg table small.ooreg full.ooreg -o models.tex\n"
    "  ooreg table full.ooreg --to html --labels dep_delay='Departure delay' --stats N --stats aic",
    "summary": "  ooreg summary late.ooreg\n  ooreg summary late.ooreg --json",
    "merge": "  ooreg merge monday.ooreg tuesday.ooreg -o week.ooreg",
    "select": "  ooreg select full.ooreg --criterion bic --save chosen.ooreg\n"
    "  ooreg select full.ooreg --method subsets --max-size 5",
}
_PURPOSES = {
    "fit": "fit a linear or generalised linear model",
    "path": "fit a lasso or elastic-net path, with cross-validation",
    "predict": "predict from a saved model",
    "residuals": "write a saved model's residuals",
    "margins": "average a saved model's marginal effects over some rows",
    "evaluate": "measure how well a saved model predicts some rows",
    "glance": "show the scalars of saved models, a row for each",
    "table": "set saved models side by side in LaTeX, HTML, Word or Typst",
    "summary": "show a saved model",
    "merge": "pool saved linear fits exactly",
    "select": "choose among the terms of a saved fit",
}
REPORTS = ("margins", "evaluate", "glance", "table")


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    firsts = "\n".join(examples.splitlines()[0] for examples in _EXAMPLES.values())
    about = "R's lm and glm for data that does not fit in memory."
    parser = argparse.ArgumentParser("ooreg", description=about, epilog=f"examples:\n{firsts}", **style)
    parser.add_argument("--version", action="version", version=f"ooreg {__version__}")
    chooser = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    fit, path, predict, residuals, margins, evaluate, glance, table, summary, merge, select = (
        chooser.add_parser(name, help=purpose, description=purpose, epilog=f"examples:\n{_EXAMPLES[name]}", **style)
        for name, purpose in _PURPOSES.items()
    )
    paths = "files, folders, globs or URLs; - for standard input"
    formula = "as in R, quoted; 'y ~ .' for svmlight, .npz and Matrix Market"
    for command, add_own, plots in ((fit, _add_fit, "diagnostic plots"), (path, _add_path, "the path's plots")):
        command.add_argument("formula", metavar="FORMULA", help=formula)
        command.add_argument("paths", nargs="+", metavar="PATH", help=paths)
        add_own(_add_model(command))
        output = _add_output(command, many=command is fit)
        output.add_argument("--plot", metavar="FILE", help=f"write {plots} (.png, .svg or .pdf)")
        running = _add_reading(command)
        running.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
        running.add_argument("--checkpoint", metavar="DIR", help="keep finished work here, and resume from it")
    for command in (path, predict, residuals, evaluate, summary):
        command.add_argument("--at", metavar="PENALTY", help="of a path: best (default), 1se, or one of its penalties")

    for command in (predict, residuals, margins, evaluate, summary, select):
        command.add_argument("model", metavar="MODEL", help="a file from --save")
    for command in (predict, residuals, margins, evaluate):
        command.add_argument("paths", nargs="+", metavar="PATH", help=paths)
    for add in (predict.add_argument, residuals.add_argument):
        add("-o", "--out", metavar="OUT", help="a .parquet, .csv, .tsv or .arrow file (default: CSV on stdout)")
        add("--keep", action="append", metavar="COLUMN", help="carry this column into the output (repeatable)")
    predict.add_argument("--interval", choices=("confidence", "prediction"), help="for the mean, or for a new row")
    predict.add_argument("--level", type=float, default=0.95, help="of the interval (default: 0.95)")
    predict.add_argument("--type", choices=("response", "link", "class"), default="response", help="for a GLM")
    predict.add_argument("--unseen", choices=("raise", "nan", "mean"), default="raise", help="what a new level gives")
    predict.add_argument("--offset", metavar="FILE", help="for a fit to a matrix with an offset")
    predict.add_argument("--weights", metavar="FILE", help="for prediction intervals from a weighted fit to a matrix")
    _add_reading(predict)
    _add_reports(residuals, margins, evaluate, glance, table)

    _add_output(summary, save=(), many=True)
    merge.add_argument("models", nargs="+", metavar="MODEL", help="files from --save, of one formula")
    _add_output(merge, save=("-o", "--out"))
    select.add_argument(
        "--method", choices=("step", "subsets"), default="step", help="stepwise (default) or exact search"
    )
    select.add_argument(
        "--criterion", default="aic", help="aic (default) or bic; a penalty for step; cp or adj_r2 for subsets"
    )
    select.add_argument("--direction", choices=("both", "backward", "forward"), help="for step (default: both)")
    for name, meaning in (("lower", "always keep"), ("upper", "choose among"), ("start", "start from")):
        select.add_argument(f"--{name}", metavar="TERMS", help=f"for step: {meaning} these terms")
    select.add_argument("--max-size", type=int, metavar="N", help="for subsets: the most columns")
    select.add_argument("--include", action="append", metavar="TERM", help="for subsets: always keep this (repeatable)")
    select.add_argument("--data", nargs="+", metavar="PATH", help="for a GLM: the data that it was fitted to")
    select.add_argument("--memory", metavar="SIZE", help="for a GLM: the working-memory budget (default: 1GB)")
    _add_output(select)
    return parser


def _add_reports(*commands: argparse.ArgumentParser) -> None:
    residuals, margins, evaluate, glance, table = commands
    residuals.add_argument(
        "--type", choices=("response", "deviance", "pearson", "working"), help="default: deviance for a GLM"
    )
    add = margins.add_argument
    add("--variables", action="append", metavar="NAME", help="default: all (repeatable)")
    add("--by", action="append", metavar="COLUMN", help="average within groups (repeatable)")
    add("--at", action="append", metavar="COLUMN=VALUES", help="set a column in all rows, as in x=0,1 (repeatable)")
    add("--type", choices=("response", "link"), default="response", help="the scale, for a GLM")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--penalty", help="of a path: best (default), 1se, or one of its penalties")
    add("-o", "--out", metavar="OUT", help="write the table to a .parquet, .csv, .tsv or .arrow file")
    add("--plot", metavar="FILE", help="draw it (.png, .svg or .pdf)")
    for command in (residuals, margins, evaluate):
        unseen = ("raise", "nan") if command is margins else ("raise", "nan", "mean")
        command.add_argument("--unseen", choices=unseen, default="raise", help="what a new level gives")
        for name in ("weights", "offset") if command is margins else ("y", "weights", "offset", "trials"):
            command.add_argument(f"--{name}", metavar="FILE", help="for a fit to a matrix")
        running = _add_reading(command)
        if command is not residuals:
            command.add_argument("--subset", metavar="CONDITION", help="the rows to use, as in 'month > 6'")
            running.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    for command in (margins, evaluate, glance):
        command.add_argument("--json", action="store_true", help="print JSON")
    for command in (glance, table):
        command.add_argument("models", nargs="+", metavar="MODEL", help="files from --save")
    add = table.add_argument
    add("-o", "--out", metavar="OUT", help="a .tex, .html, .docx or .typ file (default: stdout)")
    add("--to", choices=("tex", "html", "docx", "typst"), help="default: from the name of OUT, or tex")
    add("--labels", action="append", type=_pair, metavar="NAME=LABEL", help="show a variable so (repeatable)")
    add("--stats", action="append", metavar="NAME", help="N, se_type, r2, aic or any name of glance (repeatable)")
    add("--caption", metavar="TEXT", help="the table's title")


def _add_model(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("the model").add_argument
    add(
        "--family", help="makes it a GLM: binomial, multinomial, poisson, negative_binomial, gamma, 'tweedie(1.5)', ..."
    )
    add("--link", help="default: the family's usual one")
    add("--trials", metavar="COLUMN", help="makes the response a count of successes")
    add("--subset", metavar="CONDITION", help="the rows to fit, as in 'month <= 6'; for a matrix, a file of 1 and 0")
    add("--weights", metavar="COLUMN", help="like other per-row options, it may be an expression; for a matrix, a file")
    add("--weight-type", choices=("precision", "frequency"), help="inverse variances (default), or counts of rows")
    add("--offset", metavar="COLUMN", help="a term whose coefficient is 1, as in 'log(exposure)'")
    add("--y", metavar="FILE", help="the response of a matrix that does not hold its own")
    add("--contrasts", action="append", type=_pair, metavar="FACTOR=NAME", help="as in g=contr.sum (repeatable)")
    add("--missing", choices=("drop", "raise"), help="what an incomplete row does (default: drop)")
    add("--tol", type=float, help="how near the optimum an iterative solver must come")
    add("--max-iter", type=int, metavar="N", help="the most steps that it may take")
    return add


def _add_fit(add: Any) -> None:
    add("--by", action="append", metavar="COLUMN", help="a model for each of its values (repeatable)")
    add("--ridge", type=float, help="adds ridge * sum(b**2) to the RSS or deviance")
    add("--vcov", choices=[name or "none" for name in VCOVS], help="the standard errors; none for coefficients alone")
    add("--cluster", action="append", metavar="COLUMN", help="clustered standard errors; repeat for two-way")
    add("--time", metavar="COLUMN", help="the periods, for --vcov DK")
    add("--lags", type=int, metavar="N", help="for --vcov DK (default: the fourth root of the number of periods)")
    add("--singletons", choices=("keep", "drop"), help="rows alone in a level of an absorbed factor (default: keep)")
    add("--solver", choices=GLM_SOLVERS, help="default: auto; lbfgs and gd are for GLMs")


def _add_path(add: Any) -> None:
    add("--l1-ratio", type=float, default=1.0, metavar="SHARE", help="1 for the lasso (default), 0 for a ridge")
    add("--folds", default="10", help="their number (default: 10), a column that gives each row's, or none")
    add("--seed", type=int, default=0, help="for numbered folds")
    add("--lambdas", type=_numbers, action="extend", metavar="A,B,...", help="the penalties, in place of the default")
    add("--n-lambdas", type=int, metavar="N", help="how many default penalties (default: 100)")
    add("--lambda-min-ratio", type=float, metavar="SHARE", help="the last of them, as a share of the first")
    add("--penalty-factor", action="append", metavar="NAME=FACTOR", help="for a term or column; 0 for no penalty")
    add("--standardize", action=argparse.BooleanOptionalAction, help="penalise the scaled columns' slopes (default)")


def _add_output(parser: argparse.ArgumentParser, save: tuple[str, ...] = ("--save",), *, many: bool = False) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument(
        "--max-rows", type=_count, default=100, metavar="N", help="coefficients to show (default: 100; 0: all)"
    )
    if many:
        group.add_argument("--tidy", metavar="OUT", help="write the coefficients as a table; - for CSV on stdout")
    if save:
        group.add_argument(*save, dest="save", metavar="MODEL", required="-o" in save, help="save the fit here")
    return group


def _add_reading(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("reading (each is detected if left out)").add_argument
    add("--format", choices=FORMATS, help="of the files")
    add("--sep", help="the CSV separator; 'tab' for a tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--thousands", metavar="MARK", help="the separator within numbers; '' for none")
    add("--encoding", help="of CSV text, such as utf-8 or cp1252")
    add("--skip-rows", type=int, metavar="N", help="lines above the header")
    add(
        "--na-values", action="append", metavar="TEXT", help="a spelling of missing, in place of the usual (repeatable)"
    )
    add(
        "--types", action="append", type=_pair, metavar="COLUMN=TYPE", help="number, text, boolean or date (repeatable)"
    )
    add("--n-features", type=int, metavar="N", help="the columns of an svmlight file")
    add("--zero-based", action=argparse.BooleanOptionalAction, help="whether svmlight indices start at 0")
    add("--storage-options", type=_json_object, metavar="JSON", help="for URLs; passed to fsspec")
    running = parser.add_argument_group("running")
    running.add_argument("--memory", metavar="SIZE", help="the working-memory budget (default: 1GB)")
    running.add_argument("--threads", type=int, metavar="N", help="default: the usable cores")
    running.add_argument("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")
    running.add_argument(
        "--mkl", action=argparse.BooleanOptionalAction, help="use MKL for sparse products (default: no)"
    )
    return running


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 0, not {text!r}")
    return int(text)


def _numbers(text: str) -> list[float]:
    try:
        return list(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers separated by commas, not {text!r}") from None


def _pair(text: str) -> tuple[str, str]:
    """Split at the last = outside brackets, as either side may hold one: `g=contr.treatment(base=2)`."""
    if not (match := re.fullmatch(r"(.+)=([^=()]*(?:\(.*\))?)", text)):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return match[1], match[2]


def _json_object(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise argparse.ArgumentTypeError("expected JSON, such as '{\"anon\": true}'") from None


def in_flags(message: str) -> str:
    """A message's advice about Python keywords, as flags."""
    message = re.sub(r"\btypes=\{'([^']*)': '(\w+)'\}", r"--types '\1=\2'", message)
    message = re.sub(r"\bna_values=\[('[^']*')\]", r"--na-values=\1", message)
    message = message.replace("vcov=None", "--vcov none").replace("folds=None", "--folds none")
    keywords = FitKeywords.__annotations__ | PathKeywords.__annotations__
    names = "|".join([*keywords, "trials", "unseen", "by", "at", "lambdas"])
    return re.sub(
        rf"(?<=[ (])({names})=(?=(')|[ .,;]|$)", lambda m: f"--{m[1].replace('_', '-')}{' ' * bool(m[2])}", message
    )
