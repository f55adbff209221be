# critical: calls, privacy or records are at stake, so wake someone.
# warning: calls go on, with fewer names or less protection.
#
# A share counts only above one event in ten seconds, so that one call at night wakes nobody.

groups:
  - name: ecnam-server
    rules:
      - alert: EcnamDown
        expr: up{job="ecnam"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."
          action: Take it out of the SIP balancer, read the end of its log, and run `ecnam check`.

      - alert: EcnamNotScraped
        expr: absent(up{job="ecnam"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Prometheus has no target in the job ecnam.
          action: Restore the scrape job or its service discovery, and name it ecnam.

      - alert: EcnamRestarting
        expr: changes(process_start_time_seconds{job="ecnam"}[30m]) >= 3
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} restarted {{ $value }} times in half an hour."
          action: Read its log from before a restart, and the kernel's for an out-of-memory kill.

      - alert: EcnamEventLoopLagging
        expr: histogram_quantile(0.99, rate(ecnam_event_loop_lag_seconds_bucket[2m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            Messages wait {{ $value | humanizeDuration }} for {{ $labels.instance }} to turn to them.
          action: If it fills a core, spread the load. If not, look for a CPU quota or swapping.

      - alert: EcnamReloadRefused
        expr: ecnam_config_last_reload_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs on older settings than those in its file."
          action: Its log names the cause. Mend the file now, or the next restart may fail.

      - alert: EcnamWorkerDied
        expr: increase(ecnam_worker_restarts_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "A worker of {{ $labels.instance }} died or hung, with the calls that rang on it."
          action: Read its log for the cause, and the kernel's for an out-of-memory kill.

  - name: ecnam-sip
    rules:
      - alert: EcnamOverloaded
        expr: increase(ecnam_sip_refused_total{reason="overloaded"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} turns calls away, because it is behind or a table is full."
          action: Look for a flood or a silent next hop. Add workers, or raise the limit that is reached.

      - alert: EcnamInternalErrors
        expr: increase(ecnam_sip_refused_total{reason="internal_error"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} failed on a SIP message, and its call may be lost."
          action: Find the traceback in its log, and report it as a bug.

      - alert: EcnamUntrustedPeer
        expr: rate(ecnam_sip_refused_total{reason="untrusted"}[2m]) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests from outside sip.trusted."
          action: Capture the sender. Add a neighbour of yours to sip.trusted, and firewall anyone else.

      - alert: EcnamRetransmitting
        expr: |
          sum without (direction) (rate(ecnam_sip_retransmissions_total[2m]))
            / (sum without (direction, method) (rate(ecnam_sip_requests_total[2m])) > 0.1)
            > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            Repeats at {{ $labels.instance }} come to {{ $value | humanizePercentage }} of its requests.
          action: If they go out, check the next hops. If they come in, check packet loss and loop lag.

      - alert: EcnamCallsStopped
        expr: |
          rate(ecnam_invite_delay_seconds_count[5m]) == 0
            and rate(ecnam_invite_delay_seconds_count[1h]) > 0.1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} was busy, and has had no call for five minutes."
          action: Unless you drained it, see whether calls fail or pass it by without their privacy.

      - alert: EcnamCallsHeldUp
        # The margin is wide because a percentile can read as high as the top of its bucket.
        expr: |
          histogram_quantile(0.99, rate(ecnam_invite_delay_seconds_bucket[2m]))
            > 3 * ecnam_lookup_deadline_seconds + 0.2
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: >-
            {{ $labels.instance }} holds INVITEs for {{ $value | humanizeDuration }},
            which the lookup deadline does not explain.
          action: Look at MCID's write time, the database and loop lag. The sources are not the cause.

  - name: ecnam-lookups
    rules:
      - alert: EcnamDeadlineMisses
        expr: |
          rate(ecnam_lookup_deadline_misses_total[2m])
            / (rate(ecnam_lookup_duration_seconds_count[2m]) > 0.1)
            > 0.05
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the lookups on {{ $labels.instance }} miss the deadline.
          action: The slow source is the top row on the Lookups dashboard. Mend it, or take it out.

      - alert: EcnamSourceSlow
        expr: |
          histogram_quantile(0.95, rate(ecnam_source_duration_seconds_bucket[2m]))
            > ignoring (source) group_left ecnam_lookup_deadline_seconds
            and rate(ecnam_source_duration_seconds_count[2m]) > 0.1
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: >-
            The source {{ $labels.source }} takes {{ $value | humanizeDuration }} at p95
            from {{ $labels.instance }}, which is past the deadline.
          action: Tell its vendor. With its timeout_ms well below the deadline, the next tier takes over.

      - alert: EcnamSourceFailing
        expr: |
          sum without (status) (rate(ecnam_source_queries_total{status=~"error|timeout"}[2m]))
            / (sum without (status) (rate(ecnam_source_queries_total[2m])) > 0.1)
            > 0.1
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the queries to {{ $labels.source }}
            from {{ $labels.instance }} fail.
          action: Run `ecnam check --sources NUMBER` there for the cause.

      - alert: EcnamSourceCutOff
        expr: ecnam_source_breaker_state{state="closed"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The circuit breaker of {{ $labels.source }} on {{ $labels.instance }} is open."
          action: Run `ecnam check --sources NUMBER` there for the cause. The breaker closes by itself.

      - alert: EcnamSourceThrottled
        expr: rate(ecnam_source_refusals_total{reason=~"busy|rate_limited|paused"}[2m]) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $labels.instance }} holds back queries to {{ $labels.source }} ({{ $labels.reason }}).
          action: For busy raise max_queries, for rate_limited max_per_s, and for paused ask the vendor.

      - alert: EcnamBudgetNearlySpent
        expr: max without (instance) (ecnam_source_budget_spent / ecnam_source_budget_limit) >= 0.8 < 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of today's budget for {{ $labels.source }} is spent."
          action: Look for a flood of new numbers. If the traffic is real, raise its daily_budget.

      - alert: EcnamBudgetSpent
        expr: max without (instance) (ecnam_source_budget_spent / ecnam_source_budget_limit) >= 1
        labels: { severity: warning }
        annotations:
          summary: "The source {{ $labels.source }} is not asked until midnight UTC."
          action: Raise its daily_budget, or do without its names until then.

      - alert: EcnamNamesMissing
        expr: |
          sum without (outcome) (rate(ecnam_decisions_total{outcome="unavailable"}[5m]))
            / (sum without (outcome) (rate(ecnam_decisions_total[5m])) > 0.1)
            > 0.25 + sum without (outcome) (rate(ecnam_decisions_total{outcome="unavailable"}[1d]))
            / sum without (outcome) (rate(ecnam_decisions_total[1d]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the callers on {{ $labels.instance }} have no name,
            far more than over the last day.
          action: If no source fails, check the last import, and whether a trunk has stopped sending numbers.

  - name: ecnam-spam
    rules:
      - alert: EcnamVerificationFailing
        expr: |
          sum without (result) (rate(ecnam_verstat_total{result="failed"}[5m]))
            / (sum without (result) (rate(ecnam_verstat_total[5m])) > 0.1)
            > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the callers on {{ $labels.instance }} fail verification.
          action: Check the verifier's clock and certificates, since honest callers may be shown as spam.

      - alert: EcnamManyCallsBarred
        expr: |
          sum without (action) (rate(ecnam_risk_actions_total{action=~"block|divert"}[5m]))
            / (sum without (action) (rate(ecnam_risk_actions_total[5m])) > 0.1)
            > 0.25
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: >-
            {{ $labels.instance }} blocks or diverts {{ $value | humanizePercentage }} of its calls.
          action: Read the reasons on the Spam dashboard. If a list or a rule is wrong, set analytics.shadow.

      - alert: EcnamAnalyticsFailing
        expr: increase(ecnam_analytics_errors_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} judges calls by verstat alone, and applies no list."
          action: Its log names the cause, which is usually the database.

  - name: ecnam-storage
    rules:
      - alert: EcnamDatabaseDown
        expr: ecnam_database_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use PostgreSQL."
          action: Mend it or the way to it. Do not restart ecnam, which reconnects by itself.

      - alert: EcnamRedisDown
        expr: ecnam_redis_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis, so no node could take its calls over."
          action: Mend it or the way to it, and stop no node meanwhile.

      - alert: EcnamCallsNotSaved
        expr: increase(ecnam_dialog_recovery_total{event=~"store_failed|unusable"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not save or restore an anchored call ({{ $labels.event }})."
          action: Its log names the cause, in Redis or on the disk of data_dir. Put off restarts.

      - alert: EcnamSubscribersUnreadable
        expr: increase(ecnam_subscriber_read_errors_total[2m]) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot read subscribers, so some callers are made anonymous."
          action: Mend the database. Do not restart, which would drop the last known settings.

      - alert: EcnamMcidSpoolStuck
        expr: ecnam_mcid_spool_bytes > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "MCID records on {{ $labels.instance }} do not reach the register."
          action: Its log names the cause. Leave the spool alone, since it drains by itself afterwards.

      - alert: EcnamMcidWritesFailing
        expr: increase(ecnam_mcid_write_failures_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Calls on {{ $labels.instance }} go on before their MCID record is on disk."
          action: Free or mend the disk of data_dir. Do not restart, since the records wait in memory.

      - alert: EcnamMcidRecordsLost
        # The second half is for a loss before the first scrape, which increase() cannot see.
        expr: |
          increase(ecnam_mcid_lost_total[1h]) > 0
            or (ecnam_mcid_lost_total > 0 unless ecnam_mcid_lost_total offset 1h)
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost MCID records."
          action: Free or mend the disk of data_dir, and tell whoever answers for the register of the gap.
