import ecnam_compiled

pytest_plugins = ["tests.support.fixtures", "tests.support.postgres", "tests.support.redis_server"]


def pytest_report_header():
    return f"ecnam: {ecnam_compiled.describe()}"
