"""One small table, saved in the ways that people save it."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooreg
from ooreg.options import Options
from ooreg.sources.base import Sizing, Use
from ooreg.sources.opening import open_table
from tests.support import LINE, chunks, is_line, mixed, same_fit

TABLE = pd.DataFrame(
    {
        "y": [1.5, 3.25, -2.0, 5.125, 4.75, 6.5, 0.25, 2.5, 7.0],
        "x": [1200.5, 13.25, 2400000.0, np.nan, 45.5, 5.75, 7000.25, 8.5, 19.0],
        "city": ["Köln", "Oslo", "Köln", "São Paulo", "Oslo", "São Paulo", "Köln", "São Paulo", "Oslo"],
        "ok": [True, False, True, True, False, False, False, True, True],
    }
)


def text(**options):
    return TABLE.to_csv(**{"index": False, **options})


def lines(change, first=0):
    rows = text().splitlines()
    return "\n".join(rows[:first] + [change(row) for row in rows[first:]]) + "\n"


def grouped(point, group, sep):
    cells = TABLE.assign(
        **{name: TABLE[name].map(lambda v: f"{v:,}".translate({44: group, 46: point}), "ignore") for name in "yx"}
    )
    return cells.to_csv(index=False, sep=sep)


def zipped(raw):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", raw)
    return buffer.getvalue()


def by_arrow(raw, codec):
    with pa.CompressedOutputStream(sink := pa.BufferOutputStream(), codec) as stream:
        stream.write(raw)
    return sink.getvalue().to_pybytes()


FORMS = {
    **{
        encoding: text().encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{f"sep {sep!r}": text(sep=sep) for sep in ";\t| "},
    **{f"line end {end!r}": text(lineterminator=end) for end in ("\r\n", "\r", "\r\r\n")},
    **{
        f"missing {word!r}": text(na_rep=word) for word in ("NA", "N/A", "NaN", "NULL", "#N/A", "None", ".", " ", "\\N")
    },
    **{
        f"truth {yes}": text().replace("True", yes).replace("False", no)
        for yes, no in (("TRUE", "FALSE"), ("true", "false"), ("T", "F"))
    },
    "sep line": "\ufeffsep=;\r\n" + text(sep=";"),
    "decimal comma": text(sep=";", decimal=","),
    "quoted decimal comma": text(decimal=","),
    "thousands": grouped(".", ",", ","),
    "german": grouped(",", ".", ";"),
    "french": grouped(",", "\u202f", ";"),
    "swiss": grouped(".", "'", ";"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "exponents": text(float_format="%+.10E"),
    "no last line end": text().rstrip(),
    "end of file mark": text() + "\x1a",
    "title": "Sales report\nmade 2024-01-01, by y\n\n" + text(),
    "padded title": "Sales report,,,\n,,,\n" + text(),
    "comment": "# y, by city\n" + text(),
    "blank rows": "\n" + lines(lambda row: row + "\n  \n"),
    "empty rows": lines(lambda row: row + "\n,,,"),
    "trailing separators": lines(lambda row: row + ",,"),
    "trailing separators in rows": lines(lambda row: row + ",", 1),
    "trailing separator in header": text().replace("ok\n", "ok,\n"),
    "some trailing separators": lines(lambda row: row + "," * ("Oslo" in row)),
    "spaces": lines(lambda row: " " + row.replace(",", " , ") + " "),
    "spaces before quotes": text(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "pandas index": text(index=True),
    "pandas index twice": text(index=True, index_label="Unnamed: 0"),
    "r row names": TABLE.set_axis(range(1, 10)).to_csv(index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "decomposed accents": text().replace("ö", "o\u0308", 1),
    **{pack.__module__: pack(text().encode()) for pack in (gzip.compress, bz2.compress, lzma.compress)},
    **{codec: by_arrow(text().encode(), codec) for codec in ("zstd", "lz4")},
    "zip": zipped(text()),
    "gzipped utf-16": gzip.compress(text().encode("utf-16")),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="TABLE.CSV"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture(params=[0, 1 << 40], ids=["by the scanner", "by Arrow"])
def either_reader(request, monkeypatch):
    monkeypatch.setattr("ooreg.sources.csv.table._LEAST_COMPILED_BYTES", request.param)


@pytest.fixture(scope="module")
def clean():
    fit = ooreg.lm("y ~ .", TABLE)
    return fit, fit.predict(TABLE)


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_the_clean_fit(saved, form, either_reader, clean):
    fit, (expected, predicted) = ooreg.lm("y ~ .", path := saved(FORMS[form])), clean
    same_fit(fit, expected)
    step = 2 if form == "empty rows" else 1  # Each empty row gets a NaN, so that predictions stay in line.
    np.testing.assert_allclose(fit.predict(path)[step - 1 :: step], predicted)


def test_a_code_page_is_guessed_aloud_or_given(saved):
    with pytest.warns(ooreg.OoregWarning, match="read as cp1252. Pass encoding="):
        same_fit(ooreg.lm("y ~ .", saved(text().encode("cp1252"))), ooreg.lm("y ~ .", TABLE))
    same_fit(ooreg.lm("y ~ .", saved(text().encode("mac-roman")), encoding="mac-roman"), ooreg.lm("y ~ .", TABLE))


def test_a_code_page_in_a_later_file_is_guessed_aloud(saved, tmp_path):
    saved(text(), "a.csv")
    saved(text().encode("cp1252"), "b.csv")
    with pytest.warns(ooreg.OoregWarning, match=r"beside .*a\.csv are not UTF-8"):
        same_fit(ooreg.lm("y ~ .", tmp_path), ooreg.lm("y ~ .", [TABLE] * 2))


def test_one_stray_byte_does_not_make_utf8_a_code_page(saved):
    path = saved(text().encode().replace(b"Oslo", b"Osl\xf8", 1))
    same_fit(ooreg.lm("y ~ x", path), ooreg.lm("y ~ x", TABLE))
    with pytest.raises(ooreg.OoregError, match="Line 3 .* not UTF-8 text in column 'city'"):
        ooreg.lm("y ~ city", path)


def test_each_guess_can_be_overridden(saved):
    content = "y,x\n" + grouped(",", ".", "~").replace("~~", "~-999~").replace("True", "ja").replace("False", "nein")
    options = {
        "sep": "~",
        "skip_rows": 1,
        "decimal": ",",
        "thousands": ".",
        "na_values": ["-999"],
        "types": {"x": "number"},
    }
    np.testing.assert_allclose(
        ooreg.lm("y ~ x", saved(content, "a.dat"), format="csv", **options).coef, ooreg.lm("y ~ x", TABLE).coef
    )
    words = saved(text().replace("True", "yes").replace("False", "no"))
    same_fit(ooreg.lm("y ~ .", words, types={"ok": "boolean"}), ooreg.lm("y ~ .", TABLE))


def test_codes_keep_their_leading_zeros(saved, either_reader):
    path = saved("y,code\n1,007\n2,7\n4,010\n2,007\n")
    assert list(ooreg.lm("y ~ C(code)", path).coef.index[1:]) == ["C(code)[T.010]", "C(code)[T.7]"]
    with pytest.warns(ooreg.OoregWarning, match="leading zeros"):
        assert list(ooreg.lm("y ~ code", path).coef.index[1:]) == ["code[T.010]", "code[T.7]"]
    np.testing.assert_allclose(ooreg.lm("y ~ code", path, types={"code": "number"}).coef["code"], 7 / 9)


def test_long_identifiers_stay_apart(saved):
    fit = ooreg.lm("y ~ 0 + C(id)", saved(f"y,id\n1,{2**55}\n2,{2**55 + 1}\n"))
    assert fit.coef.to_dict() == {f"C(id)[{2**55}]": 1, f"C(id)[{2**55 + 1}]": 2}


def test_iso_dates_are_numbers_as_in_parquet(saved):
    frame = TABLE.assign(
        day=pd.date_range("2024-02-25", periods=9).date,
        at=pd.date_range("2024-01-01", periods=9, freq="5h") + pd.to_timedelta(TABLE.y.round(), "min"),
    )
    for formula in ("y ~ day", "y ~ at"):
        same_fit(ooreg.lm(formula, saved(frame.to_csv())), ooreg.lm(formula, frame))
    assert ooreg.lm("y ~ C(day)", saved(frame.to_csv())).coef.index[1] == "C(day)[T.2024-02-26]"


LONG_LINES = [f"{n % 7},{n % 11},{'ab'[n % 2]},{'filler' * 8}" for n in range(6000)]
"""More bytes than the head in which the layout is sought, and more rows than the sample of values."""


def long_file(last, end="\n"):
    return end.join(["y,x,g,note", *LONG_LINES, last, ""])


@pytest.fixture
def short_partitions(monkeypatch):
    monkeypatch.setattr(Sizing, "rows_per_partition", lambda *_: 1100)


def test_integers_that_turn_into_floats_late(saved, short_partitions):
    path = saved(long_file("3,1.5,a,"))
    same_fit(ooreg.lm("y ~ x + C(x > 1)", path), ooreg.lm("y ~ x + C(x > 1)", pd.read_csv(path)))
    assert "C(x)[T.1.5]" in ooreg.lm("y ~ C(x)", path).coef


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("3,oops,a,", "has 'oops' in column 'x'"),
        ("3,1", "has 2 fields.*'3,1'.*cut off"),
        ("3,1,a,,9", "has 5 fields"),
        ('3,1,a,"b', "opens a quote"),
    ],
)
def test_a_late_wrong_row_gives_file_line_and_value(saved, last, message, end, pack, either_reader, short_partitions):
    with pytest.raises(ooreg.OoregError, match=rf"Line 6002 of .*TABLE\.CSV {message}"):
        ooreg.lm("y ~ x + g", saved(pack(long_file(last, end).encode())))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("13.25", "?"), "Line 3 .* has '\\?' in column 'x'.*na_values"),
        (text().replace("1200.5", "12 00"), "Line 2 .* has '12 00'"),
        (text() + text(), "Line 11 .* has 'y' in column 'y'"),
        ("y,x\n1,$5\n2,$7\n4,$8\n", "Line 2 .* has '\\$5'"),
        ("y,x\n1,5%\n2,7%\n4,8%\n", "Line 2 .* has '5%'"),
        ("y;x\n1;1,200\n2;7\n4;3,500\n", "'1,200'.*decimal="),
        ("y;x\n1;1.200\n2;7\n4;3.500\n", "'1.200'.*decimal="),
        ("y;x\n1;1,5\n2;7,25\n4;3.5\n", "Line 4 .* has '3.5'"),
        ("y,x\n1,5,2\n2,5,7\n4,25,3\n", "Line 2 .* has 3 fields"),
        ("y,x\n1,01/02/2024\n2,03/02/2024\n", "more than one way"),
        ('y,x\n1,"a\n2,b\n3,"c\n4,a\n', "Line 2 .* stray quote"),
        ("y,x,x\n1,2,3\n", "more than one column named 'x'"),
        ("y,x\n", "no rows"),
        ("\n\n", "no header"),
        ("", "is empty"),
        (b"\x01\x00\x00\x07\x00\x00\x00\x99" * 9, "not a text"),
        (gzip.compress(long_file("").encode())[:-500], "damaged or cut off"),
        (long_file("1,2,a,").encode()[:-1] + b"\xe9\n", "Line 6002 .* not UTF-8.*encoding="),
    ],
    ids=range(18),
)
def test_a_wrong_or_ambiguous_file_is_explained(saved, content, message):
    with pytest.raises(ooreg.OoregError, match=message):
        ooreg.lm("y ~ .", saved(content))


def test_files_may_differ_in_layout_and_start_without_values(saved, tmp_path):
    saved(TABLE[:2].assign(city=None, x=None).to_csv(index=False), "0.csv")
    saved(TABLE[::-1].iloc[:, ::-1].to_csv(sep="\t"), "1.csv")
    fit = ooreg.lm("y ~ .", tmp_path)
    np.testing.assert_allclose(fit.coef, ooreg.lm("y ~ .", TABLE).coef)
    assert fit.n_dropped == 3


@pytest.mark.parametrize("note", ["plain", 'a 5" pipe', "two\n1,2,p,lines", 'quotes "\n" inside\r\n'])
def test_a_large_file_is_split_even_with_line_ends_in_quotes(saved, note, either_reader, short_partitions):
    frame = mixed(9000)[["y", "x", "a"]].assign(note=note)
    content = frame.to_csv(
        index=False,
        quoting=csv.QUOTE_NONE if "pipe" in note else csv.QUOTE_MINIMAL,
        quotechar="'" if "pipe" in note else '"',
    )
    fit = ooreg.lm("y ~ x + a", saved(content))
    same_fit(fit, ooreg.lm("y ~ x + a", chunks(frame, 2)))
    np.testing.assert_allclose(fit.predict(saved(content)), fit.predict(frame))


def test_a_large_file_has_several_partitions(saved):
    plan = open_table(saved(long_file("")), {"y"}, Options()).plan({"y": Use.ANY}, Sizing(100, 500, 10**9))
    counts = [sum(batch.rows for batch in part.batches()) for part in plan.partitions]
    assert len(counts) > 8
    assert sum(counts) == len(LONG_LINES)


LABELS = st.text('ab,;|" \n\té', min_size=1, max_size=5).map(lambda label: f"g{label}g")


@pytest.mark.slow
@settings(max_examples=80)
@given(
    labels=st.lists(LABELS, min_size=2, max_size=2, unique=True),
    values=st.lists(st.integers(-(10**6), 10**6).map(lambda n: n / 8), min_size=6, max_size=6, unique=True),
    options=st.fixed_dictionaries(
        {
            "sep": st.sampled_from(",;\t|"),
            "decimal": st.sampled_from(".,"),
            "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
            "lineterminator": st.sampled_from(["\n", "\r\n"]),
            "index": st.booleans(),
        }
    ),
)
@pytest.mark.filterwarnings("ignore:.*look alike but are separate levels")
def test_any_dialect_is_read_rightly_or_refused(saved, labels, values, options):
    frame = pd.DataFrame({"g": labels * 3, "y": values})
    try:
        fit = ooreg.lm("y ~ .", saved(frame.to_csv(**options)))
    except ooreg.OoregError as error:
        assert "decimal=" in str(error)
    else:
        same_fit(fit, ooreg.lm("y ~ .", frame))


@settings(max_examples=160)
@given(
    st.binary(max_size=12) | st.text('yx,;"\n\r 1.-e', max_size=30).map(str.encode),
    st.sampled_from([b"", b"y,x\n1,2\n"]),
)
@pytest.mark.filterwarnings("ignore::ooreg.OoregWarning")
def test_any_bytes_give_a_fit_or_our_error(saved, tail, head):
    try:
        assert ooreg.lm("y ~ x", saved(head + tail)).nobs >= 1
    except ooreg.OoregError as error:
        assert str(error)


@pytest.mark.parametrize("sep", [",", "\t"])
def test_commas_in_another_column_do_not_make_thousands(saved, sep):
    frame = pd.DataFrame({"y": [1, 3, 2, 5], "x": [1.125, 2.375, 3.625, 4.875], "tags": ["1,2", "3,4", "2,5", "1,7"]})
    same_fit(ooreg.lm("y ~ x", saved(frame.to_csv(sep=sep))), ooreg.lm("y ~ x", frame))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x\n" + "".join(f"{n},{n}.125\n" for n in range(1, 50)) + '1,"2,5"\n', "Line 51 .* has '2,5'"),
        ("y;x;note\n1;1.200;2.1\n2;7;a\n4;3.500;b\n", "'1.200'.*decimal="),
        ("y;x\n" + "1;2\n" * 300_000 + "1;1.200\n", "Line 300002 .* has '1.200'.*decimal="),
        ("y,x\n" + "1,?\n" * 9000 + "1,2\n3,4\n", r"Line 2 .* has '\?'"),
        ("y,x\n1,-\n2,-\n3,-\n4,1\n5,0\n", "Line 2 .* has '-'"),
        ("y,x\n1,TRUE\n2,false\n3,?\n", "Line 4 .* neither true nor false"),
        *((f'y,x\n1,"{date}"\n', "more than one way") for date in ("15 Jan 2024", "Jan 2, 2020", "2020-1-2")),
    ],
    ids=range(9),
)
def test_a_few_odd_cells_do_not_change_what_a_column_means(saved, content, message):
    with pytest.raises(ooreg.OoregError, match=message):
        ooreg.lm("y ~ x", saved(content))


def test_a_guessed_number_format_does_not_pass_to_a_file_of_another_kind(saved, tmp_path):
    saved("y;x\n1;1.000,5\n3;2.000,5\n", "a.csv")
    saved("y,x\n5,4.125\n4,5.250\n", "b.csv")
    with pytest.raises(ooreg.OoregError, match=r"b\.csv has another separator"):
        ooreg.lm("y ~ x", tmp_path)


def test_a_fit_remembers_what_its_cells_mean(saved):
    path = saved(text(na_rep="-999.0"))
    fit, expected = ooreg.lm("y ~ x", path, na_values=[-999]), ooreg.lm("y ~ x", TABLE)
    same_fit(fit, expected)
    np.testing.assert_allclose(fit.residuals(path), expected.residuals(TABLE))
    same_fit(fit.update(path), expected.update(TABLE))
    with pytest.raises(ooreg.OoregError, match="must not replace"):
        fit.save(path)


@pytest.mark.parametrize("layout", ["%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d %H:%M:%S +0000"])
def test_dates_and_times_are_never_confused(saved, layout):
    frame = TABLE.assign(at=pd.date_range("2020-01-01", periods=9))
    fit, path = ooreg.lm("y ~ at", frame), saved(frame.to_csv(date_format=layout))
    with pytest.warns(ooreg.OoregWarning, match="time zone") if "%H" in layout else contextlib.nullcontext():
        np.testing.assert_allclose(fit.predict(path), fit.predict(frame))
        np.testing.assert_allclose(ooreg.lm("y ~ at", path).predict(frame), fit.predict(frame))
        same_fit(fit.update(path), fit.update(frame))
    with pytest.raises(ooreg.OoregError, match="plain numbers"):
        fit.predict(frame.assign(at=1))
    with pytest.raises(ooreg.OoregError, match="mixes dates"):
        ooreg.lm("y ~ I(at - day)", frame.assign(day=frame["at"].dt.date))


def test_pandas_own_chunked_reader(saved):
    with pd.read_csv(saved(text()), chunksize=2) as reader:
        same_fit(ooreg.lm("y ~ .", reader), ooreg.lm("y ~ .", TABLE))


@pytest.mark.parametrize("rows", [6, 50_000])
def test_a_row_of_totals_is_warned_of(tmp_path, rows):
    body = "".join(f"{'ab'[row % 2]},{row % 7},{row % 5}\n" for row in range(rows))
    (path := tmp_path / "sheet.csv").write_text(f"shop,x,y\n{body}Total,90,80\n,,\n")
    with pytest.warns(ooreg.OoregWarning, match="starts with 'Total'"):
        ooreg.lm("y ~ x", path)
    path.write_text(f"shop,x,y\n{body.replace('b', 'Total')}")
    assert list(ooreg.lm("y ~ shop", path).coef.index) == ["Intercept", "shop[T.a]"]


@pytest.mark.parametrize("filler", [0, 3000])
@pytest.mark.parametrize(("first", "second"), [("250.1", "250.10"), ("250.0", "250.00"), ("1E3", "10E2")])
def test_codes_that_are_equal_as_numbers_stay_apart(saved, first, second, filler):
    codes = [first] * 2 + ["401.9"] * (2 + filler) + [second] * 2
    frame = mixed(len(codes))[["y", "x"]].assign(code=codes)
    path = saved(frame.to_csv())
    for formula, options in (("y ~ C(code)", {}), ("y ~ x | code", {}), ("y ~ x", {"cluster": "code"})):
        with pytest.warns(ooreg.OoregWarning, match=f"both ({first} and {second}|{second} and {first}).*two levels"):
            fit = ooreg.lm(formula, path, **options)
        with warnings.catch_warnings(action="ignore"):
            same_fit(fit, expected := ooreg.lm(formula, frame, **options))
        np.testing.assert_allclose(fit.predict(saved(frame[-2:].to_csv(), "new.csv")), expected.predict(frame[-2:]))
    assert ooreg.lm("y ~ C(code)", path, types={"code": "number"}).rank == 2


def test_whole_codes_may_gain_a_point_but_not_another_spelling(saved, short_partitions):
    assert ooreg.lm("y ~ C(x)", saved(long_file("3,1.0,a,"))).rank == 11
    assert ooreg.lm("y ~ C(x)", saved("y,x\n1,1\n2,1.0\n4,1.5\n")).rank == 2
    with pytest.raises(ooreg.OoregError, match=r"Line 6002 .* has '1\.00'.*types="):
        ooreg.lm("y ~ C(x)", saved(long_file("3,1.00,a,")))


@pytest.mark.parametrize("ids", [[2**64 - 1, 2**64 - 2], [f"{10**16}.0", f"{10**16 + 1}.0"]])
def test_identifiers_too_long_for_a_number_stay_apart(saved, ids):
    fit = ooreg.lm("y ~ 0 + C(id)", saved("y,id\n1,{}\n2,{}\n".format(*ids)))
    assert fit.coef.to_dict() == {f"C(id)[{ids[0]}]": 1, f"C(id)[{ids[1]}]": 2}


def test_a_header_in_capitals(saved, tmp_path):
    path = saved("Report\n" + LINE.rename(columns=str.upper).to_csv(index=False), "a.csv")
    for types in ({}, {"x": "number"}, {"X": "number"}):
        is_line(fit := ooreg.lm("y ~ x", path, types=types))
    np.testing.assert_allclose(fit.predict(path), fit.predict(LINE))
    saved(LINE.to_csv(index=False), "b.csv")
    assert ooreg.lm("y ~ .", tmp_path).nobs == 12


def test_capitals_are_no_match_where_they_could_mean_another_column(saved, tmp_path):
    with pytest.raises(ooreg.OoregError, match="no column 'xx'"):
        ooreg.lm("y ~ xx", saved(LINE.set_axis(["XX", "y", "Xx"], axis=1).to_csv(), "a.csv"))
    is_line(ooreg.lm("y ~ x", saved(LINE.rename(columns={"w": "X"}).to_csv(), "a.csv")))
    saved(LINE.rename(columns={"x": "X"}).to_csv(), "b.csv")
    with pytest.raises(ooreg.OoregError, match=r"b\.csv has no column 'x'"):
        ooreg.lm("y ~ x", tmp_path)


@pytest.mark.parametrize("blank", [" ", "\t", "\n", "\u00a0", "\u3000 "])
@pytest.mark.parametrize("row", ['"{0}","{0}","{0}","{0}"', ',,"{0}",', ',,,"{0}"'])
def test_a_row_of_quoted_white_space_is_empty_to_every_parser(saved, blank, row, either_reader):
    path = saved(lines(lambda line: f"{line}\n{row.format(blank)}", 8))
    fit = ooreg.lm("y ~ x + city", path)
    same_fit(fit, ooreg.lm("y ~ x + city", TABLE))
    assert len(fit.predict(path)) == len(TABLE) + 2


def test_an_empty_cell_of_a_single_column_keeps_its_prediction(saved, either_reader):
    fit = ooreg.lm("y ~ x", LINE)
    for content in ('x\n1\n""\n2\n', 'x\n1\n" "\n2\n\x1a'):
        np.testing.assert_allclose(fit.predict(saved(content)), fit.predict({"x": [1, None, 2]}))


@pytest.mark.parametrize("line", [1, 2])
def test_a_line_beyond_the_limit_is_explained_and_pythons_own_limit_is_left_alone(saved, line):
    limit = csv.field_size_limit()
    with pytest.raises(ooreg.OoregError, match=f"Line {line} .* longer than the limit"):
        ooreg.lm("y ~ x", saved("y,x\n" * (line - 1) + "1," + "a" * 40_000_000 + "\n"))
    is_line(ooreg.lm("y ~ x", saved(LINE.assign(note="a" * (limit + 1)).to_csv())))
    assert csv.field_size_limit() == limit


def test_a_late_line_beyond_the_limit_is_explained(saved, monkeypatch):
    monkeypatch.setattr("ooreg.sources.files.text.MOST_LINE_BYTES", 1 << 20)
    with pytest.raises(ooreg.OoregError, match="Line 6002 .* longer than the limit"):
        ooreg.lm("y ~ x", saved(long_file("1,2,a," + "9" * 4_000_000)))


def test_a_file_that_is_named_twice_is_warned_of(tmp_path):
    (tmp_path / "table.csv").write_text(text())
    with pytest.warns(ooreg.OoregWarning, match=r"table\.csv' more than once"):
        assert ooreg.lm("y ~ ok", [tmp_path, tmp_path / "table.csv"]).nobs == 2 * len(TABLE)


def test_levels_that_differ_by_a_no_break_space_are_warned_of(tmp_path):
    (path := tmp_path / "table.csv").write_text(text().replace("São Paulo", "São\u00a0Paulo", 1), "utf-8")
    with pytest.warns(ooreg.OoregWarning, match="look alike"):
        ooreg.lm("y ~ city", path)
