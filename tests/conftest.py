pytest_plugins = ["tests.support.fixtures", "tests.support.postgres", "tests.support.redis_server"]
