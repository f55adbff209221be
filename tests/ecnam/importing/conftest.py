import pytest

from ecnam.importing.job import Job
from ecnam.importing.names import import_names


@pytest.fixture
def job(tmp_path):
    """Save text or bytes as a file, and return the job of importing it."""

    def job(content, region="US", **options):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        columns = {}
        for option in [name for name in options if name.endswith("_column")]:
            columns[option.removesuffix("_column")] = options.pop(option).split(",")
        return Job(path=path, region=region, columns=columns, **options)

    return job


@pytest.fixture
def load(job, database):
    return lambda content, **options: import_names(job(content, **options), database)


@pytest.fixture
def names(database):
    return lambda: dict(database.read("SELECT number, name FROM names"))
