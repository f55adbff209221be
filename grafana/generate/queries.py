"""PromQL over the chosen instances. A metric is named without `ecnam_`, and may have matchers."""


def series(metric: str) -> str:
    name, _, matchers = metric.removesuffix("}").partition("{")
    return f'ecnam_{name}{{instance=~"$instance"{", " if matchers else ""}{matchers}}}'


def _sum(expression: str, *labels: str) -> str:
    by = ", ".join(filter(None, labels))
    return f"sum by ({by}) ({expression})" if by else f"sum({expression})"


def total(gauge: str, by: str = "") -> str:
    return _sum(series(gauge), by)


def rate(counter: str, by: str = "") -> str:
    return _sum(f"rate({series(counter)}[$__rate_interval])", by)


def active(counter: str, by: str) -> str:
    """Leave out the many series that stay at 0. If that is all of them, draw one called none."""
    label = by.partition(",")[0]
    none = f'label_replace({rate(counter)}, "{label}", "none", "", "")'
    return f"{rate(counter, by)} > 0 or {none} == 0"


def count(counter: str, by: str = "") -> str:
    """How often it happened in the whole time range."""
    return f"round({_sum(f'increase({series(counter)}[$__range])', by)})"


def share(part: str, whole: str, by: str = "") -> str:
    """With no traffic it gives nothing, rather than NaN."""
    return f"{rate(part, by)} / ({rate(whole, by)} > 0)"


def mix(counter: str, label: str) -> str:
    """The share that each value of the label has."""
    return f"{rate(counter, label)} / scalar({rate(counter)} > 0) >= 0"


def quantile(level: float, histogram: str, by: str = "") -> str:
    buckets = _sum(f"rate({series(f'{histogram}_bucket')}[$__rate_interval])", by, "le")
    return f"histogram_quantile({level}, {buckets}) >= 0"


def percentiles(histogram: str) -> dict[str, str]:
    return {f"p{percent}": quantile(percent / 100, histogram) for percent in (50, 95, 99)}


def ours(expression: str) -> str:
    """Keep our own of a metric that every exporter has, such as `process_open_fds`."""
    return f"{expression} and on (job, instance) {series('build_info')}"


DEADLINE = f"max({series('lookup_deadline_seconds')})"
