"""The compiled scanner reads what Python and PyArrow read, to the bit, or declines."""

import csv
import io
import math
from decimal import Context, Decimal

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooreg
from ooreg.sources.csv.cells import Rule
from ooreg.sources.csv.dialect import Dialect
from ooreg.sources.csv.scanner import Scanner
from ooreg.sources.files.text import RecordError, whole_records
from tests.support import mixed

MISSING = ("", "NA", "-nan", ".", "not available")


def scanner(kinds, sep=",", decimal="."):
    """A field is a number (n), text (t) or skipped (-)."""
    names = tuple(map(str, range(len(kinds))))
    fields = {name: index for index, name in enumerate(names) if kinds[index] != "-"}
    numbers = {name for name, index in fields.items() if kinds[index] == "n"}
    return Scanner(
        Dialect("utf-8", False, sep, names, 0, True, 1, ()), fields, numbers, Rule("number", MISSING, decimal)
    )


def scanned_numbers(texts):
    result = scanner("n").read(memoryview("".join(f"{text}\n" for text in texts).encode()))
    return result and result[0]["0"].to_numpy()


def same_bits(values, texts):
    assert values.tobytes() == np.array([float(text) for text in texts]).tobytes()


@pytest.mark.parametrize("layout", ["%r", "%.17g", "%.18e", "%+.6E", "%.3f", "%.25f", "%.40e", "%d"])
def test_numbers_of_every_size_are_the_nearest_doubles(layout):
    random = np.random.default_rng(0)
    powers = random.uniform(-280, 280, 20_000) if layout[-1] in "rgeE" else random.uniform(-20, 19, 20_000)
    values = random.normal(size=20_000) * 10**powers
    values = values[(abs(values) < 2**52) | (abs(values) > 1e41) | (layout == "%d")]  # Between, a text can be a tie.
    texts = [layout % value for value in values.tolist()]
    same_bits(scanned_numbers(texts), texts)


def test_numbers_beside_a_tie_are_right_or_declined():
    random, exact, read = np.random.default_rng(1), Context(prec=1200), 0
    values = [*(random.random(300) * 10 ** random.uniform(-30, 30, 300)), *np.nextafter(2.0 ** np.arange(-20, 70), 0)]
    for value in values:
        tie = exact.divide(exact.add(Decimal(value), Decimal(math.nextafter(value, math.inf))), 2)
        for digits in (17, 18, 19, 20, 30, 1200):
            near = Context(prec=digits)
            for text in (f"{number:e}" for number in (near.next_minus(tie), near.plus(tie), near.next_plus(tie))):
                if (found := scanned_numbers([text])) is not None:
                    same_bits(found, [text])
                    read += 1
                else:
                    assert digits > 19 or Decimal(text) == tie
    assert read > 9 * len(values)


def test_the_edges_of_the_notation():
    texts = ["-0", "0.0", "+5", "5.", ".5", "-.5e-0", "007", "0e999", "1E+0022", "9007199254740993", "1e-307", "1e288"]
    texts += ["18446744073709551615", "9" * 19, "9" * 30, "0." + "0" * 40 + "12", "0" * 30, "1" + "0" * 30 + ".0"]
    same_bits(scanned_numbers(texts), texts)


@pytest.mark.parametrize("text", f"1e|e5|-|+.|1e+|1.2.3|--1|1 | 1|0x10|1_000|inf|1e400|1e-320|1e{2**64 + 1}".split("|"))
def test_anything_else_is_declined(text):
    assert scanned_numbers(["1", text]) is None


def by_arrow(text, kinds, sep, decimal):
    types = {str(index): {"n": pa.float64(), "t": pa.string()}[kind] for index, kind in enumerate(kinds) if kind != "-"}
    return pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(column_names=list(map(str, range(len(kinds)))), use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=sep, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=MISSING, decimal_point=decimal),
    )


def assert_as_arrow(result, *arguments):
    columns, rows, finite = result
    expected = by_arrow(*arguments)
    assert rows == expected.num_rows
    for name, column in columns.items():
        if column.type == pa.float64():
            np.testing.assert_array_equal(column.to_numpy(), expected[name].to_numpy())
            assert (name in finite) == (expected[name].null_count == 0)
        else:
            assert column.to_pylist() == expected[name].to_pylist()


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(
            st.floats(-1e15, 1e15).filter(lambda value: not 0 < abs(value) < 1e-280) | st.sampled_from(MISSING),
            *[st.text('ab ,;"\n\ré', max_size=70)] * 2,
            st.integers(-(10**18), 10**18),
        ),
        min_size=1,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\r\n", "\n\r\n"]),
)
def test_a_clean_table_is_read_as_pyarrow_reads_it(rows, sep, decimal, quoting, end):
    writer = csv.writer(stream := io.StringIO(), delimiter=sep, quoting=quoting, lineterminator=end)
    writer.writerows((x if x in MISSING else repr(x).replace(".", decimal), f"x{a}", *rest) for x, a, *rest in rows)
    text = stream.getvalue().encode()
    assert_as_arrow(scanner("n-tn", sep, decimal).read(memoryview(text)), text, "n-tn", sep, decimal)


def test_any_text_is_read_as_pyarrow_reads_it_or_declined():
    random, read = np.random.default_rng(2), 0
    pieces = [b",", b",", b'"', b"\n", b"\r", b"1", b"25", b".", b"-", b"e", b" ", b"NA", b"\xff", b"\0", b"7" * 40]
    for kinds in ("n", "t", "nn", "tn", "-t", "n-"):
        reader = scanner(kinds)
        for _ in range(3000):
            text = b"".join(pieces[index] for index in random.integers(len(pieces), size=random.integers(7))) + b"\n"
            if (result := reader.read(memoryview(text))) is not None and result[1]:
                assert_as_arrow(result, text, kinds, ",", ".")
                read += 1
    assert read > 2000


def test_records_are_cut_alike_by_the_kernel_and_by_numpy():
    def cuts(text, compiled):
        try:
            return [
                (at, bytes(part)) for at, part in whole_records(iter([text[:45], text[45:]]), ",", 0, compiled=compiled)
            ]
        except RecordError as error:
            return error.offset

    random, pieces = np.random.default_rng(3), [b'"a",', b'"\n",', b'""""\n', b"bc,", b"\r\n", b'"']
    for _ in range(2000):
        text = b"".join(random.choice(pieces, random.integers(30), p=[0.3, 0.2, 0.1, 0.2, 0.18, 0.02]))
        assert cuts(text, True) == cuts(text, False)


@pytest.mark.parametrize("na_values", [None, ["-999"], ["-9.99e2"]])
def test_a_fit_has_the_same_bits_with_and_without_the_scanner(tmp_path, monkeypatch, na_values):
    frame = mixed(30_000)
    frame.loc[::50, "x"] = np.nan
    lines = frame.to_csv(index=False, na_rep=na_values[0] if na_values else "NA").splitlines(keepends=True)
    lines[20_000] = " " + lines[20_000].replace(",", " ,")
    (tmp_path / "a.csv").write_text("".join(lines))

    def fit():
        return ooreg.lm("y ~ .", tmp_path / "a.csv", memory="4MB", na_values=na_values)

    plain = fit()
    monkeypatch.setattr("ooreg.sources.csv.table._LEAST_COMPILED_BYTES", 0)
    scanned = fit()
    assert scanned.n_dropped == plain.n_dropped == 600
    assert scanned.tidy().equals(plain.tidy())
