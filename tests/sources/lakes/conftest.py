import pytest

from bench.stores import s3_server


@pytest.fixture(scope="package")
def s3():
    with s3_server("lakes") as served:
        yield served


@pytest.fixture
def opened(monkeypatch):
    """The names of the Parquet files that are opened."""
    from ooreg.sources.files.listing import File

    names, real = set(), File.handle
    monkeypatch.setattr(
        File, "handle", lambda file: (file.name.endswith("parquet") and names.add(file.name)) or real(file)
    )
    return names
