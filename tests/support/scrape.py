"""Reads a running server's metrics."""

from prometheus_client.parser import text_string_to_metric_families


def metric(server, name, **labels):
    """Return the sum of the samples with this name and these labels. There must be one."""
    families = text_string_to_metric_families(server.request("GET", "/metrics").body.decode())
    values = [
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    ]
    assert values, f"no sample of {name} has {labels}"
    return sum(values)
