"""The README and the examples, run as a reader would run them. `make docs` runs the manual's pages in the same way."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
EXPECTED = {
    "flights": "dep_delay 1.015910814 (SE 7.770631743e-04), sigma 17.56088607, R2 0.8452127398",
    "sparse_text": "58,788 films",
    "logistic": "Residual deviance:  931.99  on 1039",
    "curves": "poly(horsepower, 2): AIC 2274.4",
    "selection": "3534.26",
    "cluster": "on 327215 degrees of freedom",
    "lake": "Scored 336,744 of 336,776 flights",
    "daily_update": "All at once",
}


UNTRUE = {
    "stale": ("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n", "-3\n+2"),
    "warns": ("```python\nimport ooreg\nooreg.glm_fit([[1], [2]], [0, 1], family='binomial')\n```\n", "Separation"),
    "command": ("```bash\nooreg summary absent.ooreg\n```\n", "ooreg: error"),
    "undrawn": ("![A plot](images/plot.png)\n", "does not draw"),
}


@pytest.fixture
def outputs(tmp_path):
    """What each file prints. One run serves all, as its imports are most of the cost."""
    for name, (text, _) in UNTRUE.items():
        (tmp_path / f"{name}.md").write_text(text)
    paths = ["README.md", *sorted(ROOT.glob("examples/*.py")), *tmp_path.iterdir()]
    command = [sys.executable, "-m", "tests.pages", *paths]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 1
    return dict(re.findall(r"==> (\w+)\.\w+\n(.*?)(?===> |\Z)", done.stdout, re.DOTALL))


def test_the_readme_and_examples_run_and_untrue_pages_fail(outputs):
    assert outputs.keys() == {"README", *EXPECTED, *UNTRUE}
    for name, output in outputs.items():
        assert ("FAILED" in output) == (name in UNTRUE), output
    for name, expected in (EXPECTED | {name: error for name, (_, error) in UNTRUE.items()}).items():
        assert expected in outputs[name]
    assert len({line.split()[-1] for line in outputs["daily_update"].splitlines()[-2:]}) == 1


def test_the_readme_links_to_every_page():
    """The site's strict build checks the links of the pages themselves."""
    linked = set(re.findall(r"\]\(docs/([^)#]+)", (ROOT / "README.md").read_text()))
    assert linked == {page.name for page in (ROOT / "docs").glob("*.md")}
