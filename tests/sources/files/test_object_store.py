"""A real S3-compatible server, on loopback."""

import pytest
import s3fs
from moto.server import ThreadedMotoServer

import ooreg
from tests.support import chunks, mixed, same_fit

DATA = mixed(200)
FORMULA = "y ~ x + a + C(i)"


@pytest.fixture(scope="module")
def store():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {
            "key": "dummy",
            "secret": "dummy",
            "endpoint_url": endpoint,
            "client_kwargs": {"region_name": "eu-west-1"},
        }
        files = s3fs.S3FileSystem(**options)
        files.mkdir("bucket")
        for level, part in DATA.groupby("i"):
            files.pipe(f"bucket/parquet/i={level}/part.parquet", part.drop(columns="i").to_parquet())
        files.pipe("bucket/parquet/_SUCCESS", b"done")
        for number, part in enumerate(chunks(DATA, 2)):
            files.pipe(f"bucket/csv/{number}.csv", part.to_csv().encode())
        yield options
        server.stop()


@pytest.mark.parametrize("url", ["s3://bucket/parquet", "s3://bucket/parquet/*/*.parquet", "s3://bucket/csv/"])
def test_a_bucket_gives_the_local_fit(store, url):
    same_fit(ooreg.lm(FORMULA, url, storage_options=store), ooreg.lm(FORMULA, DATA))


def test_a_key_with_brackets_is_no_glob(store):
    files = s3fs.S3FileSystem(**store)
    files.pipe("bucket/odd/a[1].parquet", DATA.to_parquet())
    files.pipe("bucket/odd/a1.parquet", DATA[:50].to_parquet())
    same_fit(ooreg.lm(FORMULA, "s3://bucket/odd/a[1].parquet", storage_options=store), ooreg.lm(FORMULA, DATA))


def test_workers_read_a_bucket(store, cluster):
    cluster.run(lambda: __import__("os").environ.update(AWS_EC2_METADATA_DISABLED="true"))
    same_fit(ooreg.lm(FORMULA, "s3://bucket/parquet", storage_options=store, client=cluster), ooreg.lm(FORMULA, DATA))


def test_nothing_there(store):
    with pytest.raises(FileNotFoundError, match="s3://bucket/none"):
        ooreg.lm(FORMULA, "s3://bucket/none", storage_options=store)


@pytest.mark.parametrize("failures", [2, 1000])
def test_passing_errors_are_tried_again_but_not_for_ever(store, monkeypatch, failures):
    calls, real = [], s3fs.S3FileSystem(**store).cat_file

    def flaky(*arguments, **options):
        calls.append(1)
        if len(calls) <= failures:
            raise ConnectionResetError("reset by peer")
        return real(*arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem(**store), "cat_file", flaky)
    monkeypatch.setattr("ooreg.sources.files.listing._FIRST_WAIT", 0)
    if failures == 2:
        same_fit(ooreg.lm(FORMULA, "s3://bucket/parquet", storage_options=store), ooreg.lm(FORMULA, DATA))
        assert len(calls) > 2
    else:
        with pytest.raises(OSError, match=r"part\.parquet \(tried 4 times\): reset by peer"):
            ooreg.lm(FORMULA, "s3://bucket/parquet", storage_options=store)
