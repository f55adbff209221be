"""The signalling, the supplementary services, the MCID register and the process itself."""

from grafana.generate.panels import Measure, dashboard, graph, stat, timeline
from grafana.generate.queries import active, count, ours, percentiles, quantile, rate, series, total

CLASSES = ("1xx", "2xx", "3xx", "4xx", "5xx", "6xx")
INSTANCE = '{instance=~"$instance"}'
# One that is down exports nothing, so we know it as ours by what it exported before.
UP = f"up{INSTANCE} and on (job, instance) last_over_time({series('build_info')}[1d])"
ONE_WORKER, NO_REDIS = "Only with several workers", "Only with Redis"


def _times(counter: str, by: str = "") -> str:
    """For what is too rare to read as a rate."""
    return count(counter, by).replace("$__range", "$__rate_interval")


DASHBOARD = dashboard(
    "ecnam-sip",
    "ecnam: SIP and services",
    "SIP traffic, the delay that ecnam adds, each service, the MCID register and the process.",
    [
        stat(
            "INVITEs",
            "INVITEs received, re-INVITEs included.",
            Measure(rate('sip_requests_total{direction="in", method="INVITE"}'), "reqps"),
        ),
        stat(
            "Added delay p99",
            "99% of initial INVITEs are held no longer than this by all the services together.",
            Measure(quantile(0.99, "invite_delay_seconds"), "s", warn=0.5, alarm=1),
        ),
        stat(
            "Event-loop lag p99",
            "On the worst instance. Every message waits this long before the server turns to it.",
            Measure(
                f"max({quantile(0.99, 'event_loop_lag_seconds', by='instance')})",
                "s",
                warn=0.025,
                alarm=0.1,
            ),
        ),
        stat(
            "Turned away",
            "Messages refused in the time range through our own fault: overload or an error.",
            Measure(
                count('sip_refused_total{reason=~"overloaded|internal_error"}'), "short", alarm=1
            ),
        ),
        stat(
            "MCID records lost",
            "Records given up in the time range. Anything but 0 is an incident.",
            Measure(count("mcid_lost_total"), "short", alarm=1),
        ),
        stat(
            "Instances down",
            "Instances that answered Prometheus in the last day, and now do not.",
            Measure(f"sum(1 - ({UP}))", "short", alarm=1),
            empty="None known",
        ),
    ],
    [
        graph(
            "Delay added to the INVITE",
            "Time in the services: the lookup, the subscriber's settings, and MCID's write.",
            percentiles("invite_delay_seconds"),
            "s",
        ),
        graph(
            "Services at work",
            "Initial requests that each service acted on. One that had nothing to do is not shown.",
            {"{{service}}": active("service_invocations_total", "service")},
            "ops",
        ),
    ],
    "SIP",
    [
        graph(
            "Requests",
            "Received (in) and sent (out). Unusual methods count as other.",
            {"{{method}} {{direction}}": active("sip_requests_total", "method, direction")},
            "reqps",
        ),
        *(
            graph(
                f"Responses {word}",
                description,
                {"{{class}}": rate(f'sip_responses_total{{direction="{direction}"}}', "class")},
                "ops",
                stacked=True,
                coloured=CLASSES,
            )
            for direction, word, description in (
                ("in", "received", "From the next hops, by class."),
                ("out", "sent", "Passed on, or our own. What exceeds those received is ours."),
            )
        ),
    ],
    [
        graph(
            "Retransmissions",
            "in: a peer did not hear from us in time. out: a peer is not answering us.",
            {"{{direction}}": rate("sip_retransmissions_total", "direction")},
            "ops",
        ),
        graph(
            "Messages refused",
            "untrusted: from outside sip.trusted. overloaded: the server is far behind, or a table "
            "is full. stray: a response that nothing was waiting for.",
            {"{{reason}}": rate("sip_refused_total", "reason")},
            "ops",
            stacked=True,
        ),
        graph(
            "Open now",
            "A transaction lingers for half a minute. Dialogs are only the calls for which state "
            "is kept.",
            {
                "transactions": total("sip_transactions"),
                "dialogs": total("sip_dialogs"),
                "TCP connections": total("sip_connections"),
            },
            "short",
        ),
    ],
    "MCID and storage",
    [
        graph(
            "MCID records written",
            "They go to the spool only while the register is locked, broken or slow.",
            {"{{to}}": rate("mcid_writes_total", "to")},
            "ops",
            stacked=True,
            coloured=("register", "spool"),
        ),
        graph(
            "MCID write time",
            "Until the record is on disk. A call waits for this, up to mcid.write_wait_ms.",
            percentiles("mcid_write_duration_seconds"),
            "s",
            empty="No record was written",
        ),
        graph(
            "MCID spool",
            "Records that are safe on disk, but not yet in the register. It should return to 0.",
            {"{{instance}}": total("mcid_spool_bytes", "instance")},
            "bytes",
        ),
        graph(
            "Storage faults",
            "late: an MCID record was only in memory when its call went on. lost: it was given "
            "up. settings unread: the last known ones applied, or else the identity was withheld.",
            {
                "late": rate("mcid_write_failures_total"),
                "lost": rate("mcid_lost_total"),
                "settings unread": rate("subscriber_read_errors_total"),
            },
            "ops",
            coloured=("lost",),
        ),
    ],
    "Failover, workers and nodes",
    [
        graph(
            "Anchored calls in the store",
            "restored: taken over after a restart, or from another node. superseded: another took "
            "it over. unusable and store_failed: a call that may not outlive its process.",
            {"{{event}}": rate("dialog_recovery_total", "event")},
            "ops",
        ),
        graph(
            "Reloads",
            "SIGHUPs that were applied or refused, and instances whose last one was refused.",
            {
                "{{result}}": _times("config_reloads_total", "result"),
                "last one refused": f"sum(1 - {series('config_last_reload_ok')})",
            },
            "short",
        ),
        graph(
            "Workers",
            "absent: dead, stalled or starting. Calls that ring on a worker are lost when it dies.",
            {"{{state}}": total("workers", "state"), "restarts": _times("worker_restarts_total")},
            "short",
            empty=ONE_WORKER,
        ),
        graph(
            "Front CPU",
            "The front hands every SIP message to a worker. Near 100%, more workers do not help.",
            {"{{instance}}": rate("front_cpu_seconds_total", "instance")},
            "percentunit",
            empty=ONE_WORKER,
        ),
    ],
    [
        timeline(
            "PostgreSQL and Redis",
            "As each instance finds them. Calls go on without either. Empty if neither is set.",
            {
                "{{instance}} PostgreSQL": total("database_up", "instance"),
                "{{instance}} Redis": total("redis_up", "instance"),
            },
            {"down": "red", "up": "green"},
        ),
        graph(
            "Nodes seen",
            "The other nodes that each instance hears through Redis. All should agree.",
            {"{{instance}}": total("redis_nodes", "instance")},
            "short",
            empty=NO_REDIS,
        ),
        graph(
            "Redis at work",
            "Answers that another process had paid for, and errors by kind.",
            {
                "shared answers": rate("redis_cache_hits_total"),
                "{{kind}}": rate("redis_errors_total", "kind"),
            },
            "ops",
            empty=NO_REDIS,
        ),
    ],
    "Process",
    [
        graph(
            "Event-loop lag",
            "How long a message waits before the server turns to it. It rises before calls fail.",
            percentiles("event_loop_lag_seconds"),
            "s",
        ),
        graph(
            "CPU",
            "All processes together. 100% is one core, which is about all that one can use.",
            {"{{instance}}": ours(f"rate(process_cpu_seconds_total{INSTANCE}[$__rate_interval])")},
            "percentunit",
        ),
        graph(
            "Memory",
            "Resident. It grows with open transactions, cache entries and tracked callers.",
            {"{{instance}}": ours(f"process_resident_memory_bytes{INSTANCE}")},
            "bytes",
        ),
        timeline(
            "Versions",
            "Which release ran where, and when. A gap is a time at which it did not answer.",
            {"{{instance}} {{version}}": f"0 * {total('build_info', 'instance, version')}"},
            {"running": "green"},
        ),
    ],
)
