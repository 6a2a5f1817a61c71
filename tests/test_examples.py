"""The examples, and the manual's snippets, run as a reader would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXPECTED = {
    "flights": "dep_delay 1.015910814 (SE 7.770631743e-04), sigma 17.56088607, R2 0.8452127398",
    "sparse_text": "58,788 films",
    "logistic": "Residual deviance:  931.99  on 1039",
    "curves": "poly(horsepower, 2): AIC 2274.4",
    "selection": "3534.26",
    "cluster": "on 327215 degrees of freedom",
    "daily_update": "All at once",
}


def run(command, folder):
    environment = os.environ | {
        "MPLBACKEND": "agg",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path):
    output = run([sys.executable, script], tmp_path)
    assert EXPECTED[script.stem] in output
    if script.stem == "daily_update":
        assert len({line.split()[-1] for line in output.splitlines()[-2:]}) == 1


def snippets(page, language):
    """A block whose first line says that it is a sketch needs a machine or a bucket that the reader has."""
    blocks = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [block for block in blocks if not block.startswith("# Sketch")]


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if snippets(page, "python") or snippets(page, "bash")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_snippets(page, flights, tmp_path):
    """Pages other than the README assume the folder that its first snippet makes."""
    if page.name != "README.md":
        flights[::10].to_parquet(tmp_path / "flights", partition_cols=["month"])
    if code := snippets(page, "python"):
        strict = "import warnings, ooreg; warnings.simplefilter('error', ooreg.OoregWarning)"
        (tmp_path / "page.py").write_text("\n".join([strict, *code]))
        run([sys.executable, "page.py"], tmp_path)
    run(["bash", "-ec", "\n".join(snippets(page, "bash"))], tmp_path)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.stem
)
def test_links_lead_somewhere(page):
    assert [
        link for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()) if not (page.parent / link).exists()
    ] == []
