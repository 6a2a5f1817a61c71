import pytest

from bench.stores import s3_server


@pytest.fixture(scope="session")
def s3():
    """moto's buckets last as long as the process, so a second server could not make this one again."""
    with s3_server("bucket") as served:
        yield served
