"""A real S3-compatible server, on loopback."""

import pytest
import s3fs

import ooreg
from tests.support import chunks, mixed, same_fit

pytestmark = pytest.mark.slow

DATA = mixed(200)
FORMULA = "y ~ x + a + C(i)"


@pytest.fixture(scope="module")
def store(s3):
    files = s3fs.S3FileSystem(**s3.storage_options)
    for level, part in DATA.groupby("i"):
        files.pipe(f"bucket/parquet/i={level}/part.parquet", part.drop(columns="i").to_parquet())
    files.pipe("bucket/parquet/_SUCCESS", b"done")
    for number, part in enumerate(chunks(DATA, 2)):
        files.pipe(f"bucket/csv/{number}.csv", part.to_csv().encode())
    return s3.storage_options


@pytest.mark.parametrize("url", ["s3://bucket/parquet", "s3://bucket/parquet/*/*.parquet", "s3://bucket/csv/"])
def test_a_bucket_gives_the_local_fit(store, url):
    same_fit(ooreg.lm(FORMULA, url, storage_options=store), ooreg.lm(FORMULA, DATA))


def test_a_key_with_brackets_is_no_glob(store):
    files = s3fs.S3FileSystem(**store)
    files.pipe("bucket/odd/a[1].parquet", DATA.to_parquet())
    files.pipe("bucket/odd/a1.parquet", DATA[:50].to_parquet())
    same_fit(ooreg.lm(FORMULA, "s3://bucket/odd/a[1].parquet", storage_options=store), ooreg.lm(FORMULA, DATA))


def test_workers_read_a_bucket(store, cluster):
    same_fit(ooreg.lm(FORMULA, "s3://bucket/parquet", storage_options=store, client=cluster), ooreg.lm(FORMULA, DATA))


def test_nothing_there(store):
    with pytest.raises(FileNotFoundError, match="s3://bucket/none"):
        ooreg.lm(FORMULA, "s3://bucket/none", storage_options=store)


@pytest.mark.parametrize("failures", [2, 1000])
def test_passing_errors_are_tried_again_but_not_for_ever(store, monkeypatch, failures):
    calls, real = [], s3fs.S3FileSystem._call_s3

    async def flaky(files, method, *arguments, **options):
        if method == "get_object" and (calls.append(1) or len(calls) <= failures):
            raise ConnectionResetError("reset by peer")
        return await real(files, method, *arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", flaky)
    monkeypatch.setattr("ooreg.sources.files.stores._FIRST_WAIT", 0)
    if failures == 2:
        same_fit(ooreg.lm(FORMULA, "s3://bucket/parquet", storage_options=store), ooreg.lm(FORMULA, DATA))
        assert len(calls) > 2
    else:
        with pytest.raises(OSError, match=r"part\.parquet \(tried 4 times\): reset by peer"):
            ooreg.lm(FORMULA, "s3://bucket/parquet", storage_options=store)


@pytest.mark.parametrize("url", ["s3://bucket/t", "s3://bucket/t/", "s3://bucket/t/*.parquet", "s3://bucket/[t]"])
def test_an_empty_object_does_not_hide_the_folder_of_its_name(store, url):
    objects = {"bucket/t": b"", "bucket/t/a.parquet": DATA.to_parquet(), "bucket/t2/a.parquet": b"not this"}
    s3fs.S3FileSystem(**store).pipe(objects)
    same_fit(ooreg.lm(FORMULA, url, storage_options=store), ooreg.lm(FORMULA, DATA))


@pytest.mark.parametrize("cache", ["filecache", "simplecache", "blockcache"])
def test_a_cache_gives_the_fit_of_the_present_files(store, tmp_path, monkeypatch, cache):
    monkeypatch.setattr("ooreg.sources.files.stores._FIRST_WAIT", 0)
    options = {"s3": store, cache: {"cache_storage": str(tmp_path)}}
    for rows in (DATA[:100], DATA):
        s3fs.S3FileSystem(**store).pipe(f"bucket/{cache}/a.csv", rows.to_csv().encode())
        fit = ooreg.lm(FORMULA, f"{cache}::s3://bucket/{cache}", storage_options=options)
        same_fit(fit, ooreg.lm(FORMULA, rows))


@pytest.mark.parametrize("marker", ["_delta_log/0.json", "metadata/v1.metadata.json"])
def test_a_table_format_is_found_above_the_listed_keys(store, marker):
    root = f"bucket/lake{len(marker)}"
    s3fs.S3FileSystem(**store).pipe({f"{root}/t/{marker}": b"{}", f"{root}/t/data/a.parquet": DATA.to_parquet()})
    for path in ("", "/t/data", "/t/*/*.parquet"):
        with pytest.raises(ooreg.OoregError, match="Delta Lake" if "delta" in marker else "Iceberg"):
            ooreg.lm(FORMULA, f"s3://{root}{path}", storage_options=store)
