"""Imports run one way, and only the intended names are exported."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import ooreg

PACKAGE = Path(ooreg.__file__).parent
LAYERS = "errors options storage blocks families linalg sources design passes engine optimize inference models fits"
LAYERS = [*LAYERS.split(), "helptext", "api", "plot", "sklearn", "cli", "__main__", "__init__"]
# Beyond the order: what each package must know nothing of.
STRANGERS = {
    "passes": {"sources", "design"},
    "engine": {"families"},
    "optimize": {"sources", "design", "engine"},
    "inference": {"engine"},
}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - STRANGERS.get(layer, set())
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "ooreg":
                imported = node.module.split(".")[1:2] or [
                    alias.name for alias in node.names if alias.name != "__version__"
                ]
                assert set(imported) <= allowed, f"{path} imports {imported}"


def test_every_module_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(LAYERS)


def test_the_public_names():
    functions = {"lm", "lm_fit", "glm", "glm_fit", "elastic_net", "elastic_net_fit", "load", "merge"}
    notices = {"OoregError", "OoregWarning", "AccuracyWarning", "ConvergenceWarning", "SeparationWarning"}
    assert set(ooreg.__all__) == functions | notices | {"Fits", "MultinomialFit", "LinearFit", "GLMFit", "PenaltyPath"}
    assert set(dir(ooreg)) == {*ooreg.__all__, "__version__"}
    old_packages = {"results", "solvers"}  # Reading a pickle of 0.3.0 puts stand-ins for them here.
    assert {name for name in vars(ooreg) if not name.startswith("_")} <= {*ooreg.__all__, *LAYERS, *old_packages}
    for module in (ooreg.plot, ooreg.sklearn):
        assert dir(module) == sorted(module.__all__)


def test_a_missing_extra_gives_its_install_line():
    script = """import sys, ooreg
sys.modules.update(matplotlib=None, sklearn=None, sparse_dot_mkl=None)
for call in (lambda: ooreg.plot, lambda: ooreg.sklearn, lambda: ooreg.lm_fit([[1], [2]], [1, 3], mkl=True)):
    try:
        call()
    except ImportError as error:
        print(error)"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    for line, extra in zip(lines, ("plot", "sklearn", "mkl"), strict=True):
        assert f"pip install 'ooreg[{extra}]'" in line
