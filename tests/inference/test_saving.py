import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooreg
from ooreg.inference.saving import VERSION
from tests.fixtures.models import FORMATS, ROWS
from tests.support import same_fit, same_model

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.mark.parametrize("name", FORMATS[VERSION])
def test_a_saved_model_opens_whole_from_every_format_that_has_its_kind(name, tmp_path):
    make, new = FORMATS[VERSION][name]
    (fit := make()).save(tmp_path / "model")
    same_model(ooreg.load(tmp_path / "model"), fit, new, 1e-15)
    for version in (version for version, models in FORMATS.items() if name in models):
        same_model(ooreg.load(FIXTURES / f"v{version}" / f"{name.replace(' ', '-')}.ooreg"), fit, new, 1e-8)


@pytest.mark.parametrize("name", ["gram", "triangle"])
def test_an_old_model_can_be_updated_and_selected_from(name):
    old = ooreg.load(FIXTURES / "v1" / f"{name}.ooreg")
    same_fit(old.update(ROWS).step(), ooreg.lm(old.formula, [ROWS, ROWS], weights="w").step())


def rewritten(path, change):
    with zipfile.ZipFile(FIXTURES / "v1" / "gram.ooreg") as source, zipfile.ZipFile(path, "w") as target:
        members = {name: source.read(name) for name in source.namelist()}
        change(members)
        for name, content in members.items():
            target.writestr(name, content)
    return path


def replace_text(old, new):
    def change(members):
        assert old in members["ooreg.json"]
        members["ooreg.json"] = members["ooreg.json"].replace(old, new)

    return change


def huge_array(members):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    members["0.npy"] = header.getvalue()


def pickled_array(members):
    np.save(buffer := io.BytesIO(), np.array([{}]))
    members["0.npy"] = buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (replace_text(b'"version": 1', b'"version": 99'), "newer ooreg"),
        (replace_text(b'"object": "sample"', b'"object": "os.system"'), "damaged"),
        (replace_text(b'"log(z)"', b'"eval(z)"'), "damaged"),
        (replace_text(b'"degree": 2', b'"degree": 2000000000'), "damaged"),
        (replace_text(b'"content": ', b'"content": ' + b"[" * 100_000), "damaged"),
        (huge_array, "declared size"),
        (pickled_array, "declared size and type"),
        (dict.clear, "not an ooreg model"),
    ],
)
def test_a_newer_or_forged_file_is_refused(tmp_path, change, message):
    with pytest.raises(ooreg.OoregError, match=message):
        ooreg.load(rewritten(tmp_path / "model", change))


@settings(max_examples=400)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_damaged_file_gives_the_same_model_or_our_error(tmp_path, place, bits):
    raw = bytearray((FIXTURES / "v1" / "gram.ooreg").read_bytes())
    raw[int(place * len(raw))] ^= bits
    (tmp_path / "model").write_bytes(raw if bits else raw[: int(place * len(raw))])
    try:
        loaded = ooreg.load(tmp_path / "model")
    except ooreg.OoregError as error:
        assert "damaged" in str(error)
    else:
        same_model(loaded, ooreg.load(FIXTURES / "v1" / "gram.ooreg"), ROWS, 1e-15)


@settings(max_examples=400)
@given(st.randoms(use_true_random=False), st.sampled_from([None, -1, 10**12, 0.5, "x", [], {"dict": {}}, True]))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_entry_replaced_gives_a_usable_model_or_our_error(tmp_path, random, value):
    def change(members):
        def places(tree):
            for key in tree if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else ():
                yield tree, key
                yield from places(tree[key])

        tree, key = random.choice(list(places(document := json.loads(members["ooreg.json"]))))
        tree[key] = value
        members["ooreg.json"] = json.dumps(document)

    try:
        assert len(ooreg.load(rewritten(tmp_path / "model", change)).predict(ROWS)) == len(ROWS)
    except ooreg.OoregError as error:
        assert str(error)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
def test_a_full_disk_leaves_the_old_file_whole(tmp_path):
    (tmp_path / "model").write_text("old")
    script = (
        f"import ooreg, resource; fit = ooreg.load({str(FIXTURES / 'v1' / 'gram.ooreg')!r}); "
        f"resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500)); fit.save({str(tmp_path / 'model')!r})"
    )
    assert (
        "StorageError: Could not write"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
