import pytest


@pytest.fixture
def opened(monkeypatch):
    """The names of the Parquet files that are opened."""
    from ooreg.sources.files.listing import File

    names, real = set(), File.handle
    monkeypatch.setattr(
        File, "handle", lambda file: (file.name.endswith("parquet") and names.add(file.name)) or real(file)
    )
    return names
