"""Two real servers that share a real Redis and a vendor."""

from contextlib import ExitStack, contextmanager

from tests.support.background import until
from tests.support.name_source import held_source
from tests.support.process import serve
from tests.support.scrape import metric


@contextmanager
def two_nodes(folder, redis_url, toml="", *, workers=1):
    """Yield both servers and the vendor, which answers at once. The second has the `workers`."""
    with ExitStack() as stack:
        vendor = stack.enter_context(held_source())
        vendor.released.set()
        toml = f"""
            redis = "{redis_url}"
            {toml}
            [[sources]]
            name = "vendor"
            type = "http"
            url = "{vendor.url}"
        """
        servers = []
        for name, count in (("one", 1), ("two", workers)):
            (folder / name).mkdir()
            servers.append(stack.enter_context(serve(folder / name, f"workers = {count}{toml}")))
        yield *servers, vendor


def until_joined(*servers):
    until(lambda: all(metric(each, "ecnam_redis_nodes") for each in servers), "both to join", 30)
