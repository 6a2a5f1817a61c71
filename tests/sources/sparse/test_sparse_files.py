import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import ooreg
from ooreg.options import Options
from ooreg.sources.base import Sizing, Use
from ooreg.sources.opening import open_matrix
from tests.support import LINE, close, is_line, least_squares, same_fit, shared, with_ones

X = scipy.sparse.random_array((200, 6), density=0.4, format="csr", rng=0)
Y = np.random.default_rng(0).normal(size=200)
COEF = least_squares(with_ones(X), Y)[0]


def read(path, **options):
    plan = open_matrix(path, {}, Options(**options)).plan({"y": Use.ANY}, Sizing(100, 1, 10**9))
    batches = [batch for part in plan.partitions for batch in part.batches()]
    return scipy.sparse.vstack([batch.matrix for batch in batches]).toarray(), np.concatenate(
        [batch.columns["y"] for batch in batches]
    )


@pytest.mark.parametrize("name", ["a1a.svm", "agaricus_test.svm"])
@pytest.mark.parametrize("memory", [10**9, 100_000])
def test_svmlight_agrees_with_scikit_learn(name, memory):
    x, y = load_svmlight_file(shared(f"sparse/{name}"))
    ours = read(shared(f"sparse/{name}"), memory=memory)
    np.testing.assert_array_equal(ours[0], x.toarray())
    np.testing.assert_array_equal(ours[1], y)


@pytest.mark.parametrize("zero_based", [False, True])
def test_svmlight_with_comments_queries_and_compression(tmp_path, zero_based):
    dump_svmlight_file(X, Y, str(tmp_path / "a"), zero_based=zero_based, comment="made up", query_id=np.arange(200))
    (tmp_path / "a.svm.gz").write_bytes(gzip.compress((tmp_path / "a").read_bytes().replace(b"\n", b" # note\r\n")))
    fit = ooreg.lm_fit(tmp_path / "a.svm.gz")
    close(fit.coef, COEF)
    # Without the first and last columns, a file alone could not tell where its indices start, or how many there are.
    (tmp_path / "new").write_text(f"0 {3 - zero_based}:2\n")
    close(fit.predict(tmp_path / "new"), COEF[0] + 2 * COEF[3])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:x", "'2:x'"),
        ("1 2", "'2'"),
        ("a 1:1", "'a'"),
        ("1,2 1:1", "'1,2'"),
        ("1 -1:2", "'-1:2'"),
        ("1 2:1 2:3", "index 2 twice"),
        ("1 99999999999:1", "'99999999999:1'"),
    ],
)
def test_a_wrong_svmlight_line_is_named(tmp_path, line, message):
    (tmp_path / "a.svm").write_text(f"1 1:1\n\n# note\n{line}\n")
    with pytest.raises(ooreg.OoregError, match=f"Line 4 of .*a.svm .*{message}"):
        ooreg.lm_fit(tmp_path / "a.svm")


def test_an_enormous_index_is_refused_before_it_is_allocated(tmp_path):
    (tmp_path / "a.svm").write_text("1 2000000000:1\n")
    with pytest.raises(ooreg.OoregError, match="2,000,000,001 columns"):
        ooreg.lm_fit(tmp_path / "a.svm", vcov=None)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from(["1", "-2.5", "3e1", " ", " ", "\n", ":", " 1:4", " 2:.5", " 7:-1", "#", "x", "\t"]),
        max_size=10,
    )
)
def test_any_svmlight_text_is_read_as_scikit_learn_reads_it_or_refused(tmp_path, words):
    (tmp_path / "a.svm").write_text("0 1:1\n" + "".join(words))
    try:
        ours = read(tmp_path / "a.svm")
    except ooreg.OoregError:
        with pytest.raises(ValueError):
            load_svmlight_file(tmp_path / "a.svm")
        return
    try:
        x, y = load_svmlight_file(tmp_path / "a.svm")
    except ValueError as error:
        assert "sorted" in str(error)  # ooreg does not need them sorted.
    else:
        np.testing.assert_array_equal(ours[0], x.toarray())
        np.testing.assert_array_equal(ours[1], y)


def test_npz_shards(tmp_path):
    for number, (rows, format_) in enumerate(
        zip(np.split(np.arange(200), [50, 50, 120]), ["csr", "csr", "coo", "csc"], strict=True)
    ):
        scipy.sparse.save_npz(tmp_path / f"{number}.npz", X[rows].asformat(format_))
    close(ooreg.lm_fit(tmp_path, Y).coef, COEF)
    with pytest.raises(ooreg.OoregError, match="200 rows, but y has 199"):
        ooreg.lm_fit(tmp_path, Y[1:])
    for number, part in enumerate(np.split(Y, [50, 50, 120])):
        np.save(tmp_path / f"{number}.y.npy", part)
    close(ooreg.lm_fit(tmp_path, solver="cg").coef, COEF, 1e-7)
    (tmp_path / "2.npz").write_bytes(b"PK\x03\x04 cut off")
    with pytest.raises(ooreg.OoregError, match=r"2\.npz is damaged"):
        ooreg.lm_fit(tmp_path)


def test_matrix_market(tmp_path):
    scipy.io.mmwrite(tmp_path / "x.mtx", X)
    np.savetxt(tmp_path / "y.txt", Y)
    close(ooreg.lm_fit(tmp_path / "x.mtx", tmp_path / "y.txt").coef, COEF)
    (tmp_path / "x.mtx").write_bytes((tmp_path / "x.mtx").read_bytes()[:-200])
    with pytest.raises(ooreg.OoregError, match="not a valid Matrix Market"):
        ooreg.lm_fit(tmp_path / "x.mtx", Y)


MARKET = "%%MatrixMarket matrix coordinate real general\n% B\n6 1 5\n"
MARKET += "".join(f"{n + 1} 1 {n}\n" for n in range(1, 6))
SAVED = {
    "utf-16": lambda text: text.encode("utf-16"),
    "marked": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").rstrip().encode(),
    "packed": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("y", ["1\n3\n2\n5\n4\n6\n", 'y,\n"1",\n3,\n\n2,\n5,\n4,\n6e0,\n'])
def test_a_matrix_and_its_response_however_they_are_saved(tmp_path, save, y):
    (tmp_path / "x.mtx").write_bytes(save(MARKET))
    (tmp_path / "y.csv").write_bytes(save(y))
    is_line(ooreg.lm_fit(tmp_path / "x.mtx", tmp_path / "y.csv"), "x0")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        *(("3 1 2", f"3 1 {value}", f"line 5 is '3 1 {value}'") for value in ("2,5", "2.5D3", "2 500", "2x")),
        ("real", "pattern", "line 4 is '2 1 1'"),
        ("real", "complex", "complex"),
        ("6 1 5", "6 1 500000000000", "too short"),
    ],
)
def test_an_entry_is_read_whole_or_refused(tmp_path, old, new, message):
    (tmp_path / "x.mtx").write_text(MARKET.replace(old, new))
    with pytest.raises(ooreg.OoregError, match=rf"x\.mtx .*{message}"):
        ooreg.lm_fit(tmp_path / "x.mtx", LINE.y)


def test_a_wrong_line_of_a_response_is_named(tmp_path):
    (tmp_path / "y.txt").write_text("1\nNA\n2,5\n")
    with pytest.raises(ooreg.OoregError, match=r"Line 3 of .*y\.txt has '2,5'"):
        ooreg.lm_fit(LINE[["x"]][:3], tmp_path / "y.txt")


@pytest.mark.parametrize("ids", [[10**17, 10**17 + 1, 5], ["250.1", "250.10", "3"], "abc", [1.5, 2, 3]])
def test_clusters_in_a_file_keep_apart(tmp_path, ids):
    (tmp_path / "ids.txt").write_text("".join(f"{id_}\n" * 2 for id_ in ids))
    expected = ooreg.lm_fit(LINE[["x"]], LINE.y, cluster=np.repeat([0, 1, 2], 2))
    same_fit(ooreg.lm_fit(LINE[["x"]], LINE.y, cluster=tmp_path / "ids.txt"), expected)


def test_a_heading_and_a_blank_line_do_not_shift_labels_in_silence(tmp_path):
    (path := tmp_path / "clusters.csv").write_text("school\na\na\n\nb\nb\nc\n")
    with pytest.warns(ooreg.OoregWarning, match="has a blank line"):
        ooreg.lm_fit([0, 1, 2, 3, 4, 5], [1, 3, 2, 5, 4, 7], cluster=path)
