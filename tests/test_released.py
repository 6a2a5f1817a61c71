"""What a release offered or stored keeps working."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import scipy

import ooreg
from tests.fixtures.codings import CASES
from tests.fixtures.interface import interface
from tests.fixtures.models import CHECKPOINTS, FORMATS, MATRIX, PICKLED
from tests.support import close, same_model

FIXTURES = Path(__file__).parent / "fixtures"


def accepts_every_call(old, new):
    """Whether the old parameters keep their places, kinds and defaults, and every new one is optional."""
    positional = [own for own in old if own[1] == "POSITIONAL_OR_KEYWORD"]
    added = [own for own in new if own not in old]
    is_optional = all(default is not None or kind.startswith("VAR_") for _, kind, default in added)
    return new[: len(positional)] == positional and all(own in new for own in old) and is_optional


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("interface-*.json")), ids=lambda path: path.stem)
def test_every_released_name_signature_and_flag_remains(path):
    released, now = json.loads(path.read_text()), interface()
    for name, old in released.pop("signatures").items():
        new = now["signatures"][name]
        assert new is None if old is None else accepts_every_call(old, new), name
    for part, entries in released.items():
        for name, old in entries.items():
            assert set(old) <= set(now[part][name]), (part, name)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("pickles-*/*")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_released_pickle_opens_whole_and_pickles_again(path):
    name = path.stem.replace("-", " ")
    if b"scipy.interpolate" in path.read_bytes() and not scipy.__version__.startswith("1.17."):
        pytest.skip("It holds an object of SciPy 1.17, which no other series reads")
    if b"pandas.arrays" in path.read_bytes() and pd.__version__.startswith("2."):
        pytest.skip("It holds a frame of pandas 3, which pandas 2 cannot read")
    old, fresh = pickle.loads(path.read_bytes()), PICKLED[name]()
    for loaded in (old, pickle.loads(pickle.dumps(old))):
        assert type(loaded) is type(fresh)
        if name in FORMATS[2]:
            same_model(loaded, fresh, FORMATS[2][name][1], 1e-8)
        elif name == "estimator":
            close(loaded.predict_proba(MATRIX), fresh.predict_proba(MATRIX), 1e-8)
            same_model(loaded.fit_, fresh.fit_, MATRIX, 1e-8)
        elif name == "subsets":
            same_model(loaded.fit(2), fresh.fit(2), MATRIX, 1e-8)
        elif name == "summary":
            assert loaded._repr_html_() == fresh._repr_html_()
        else:
            close(loaded, fresh)


@pytest.mark.parametrize(("version", "name"), [(version, name) for version, own in CHECKPOINTS.items() for name in own])
def test_a_released_checkpoint_of_any_model_is_recognised(name, version, tmp_path):
    folder = shutil.copytree(FIXTURES / f"checkpoint-v{version}-{name}", tmp_path / "old")
    fit = CHECKPOINTS[version][name]
    close(fit(checkpoint=folder).coef, fit().coef, 1e-9, 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_keeps_the_coding_that_it_was_saved_with(name, tmp_path):
    _, make, fitted = CASES[name]
    close(ooreg.load(FIXTURES / "v1-codings" / f"{name}.ooreg").predict(make(tmp_path)), fitted)
