# Prometheus alert rules for workers that are scraped as the job `streambandit`.
# docs/kafka.md gives the causes and cures. Check a change with:
#   promtool test rules docker/alerts.test.yaml
groups:
  - name: streambandit
    rules:
      - alert: StreambanditWorkerDown
        expr: up{job="streambandit"} == 0 or absent(up{job="streambandit"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A worker has stopped. The last lines of its log give the cause and the cure.

      - alert: StreambanditWorkerRestarting
        expr: changes(process_start_time_seconds{job="streambandit"}[15m]) > 2
        labels: {severity: critical}
        annotations:
          summary: A worker keeps restarting. The last lines of its log give the cause and the cure.

      - alert: StreambanditPartitionStalled
        expr: streambandit_stalled_seconds > 120
        labels: {severity: critical}
        annotations:
          summary: Partition {{ $labels.partition }} is {{ $labels.reason }}. /readyz says more.

      - alert: StreambanditTopicMisconfigured
        expr: streambandit_misconfigured_topics > 0
        labels: {severity: critical}
        annotations:
          summary: A topic could lose records. Keep the workers running, and do as /readyz says.

      # A gap is mostly found just after a start, before the first scrape.
      - alert: StreambanditEventsSkipped
        expr: |
          increase(streambandit_skipped_offsets_total[1h]) > 0
          or (streambandit_skipped_offsets_total > 0 and time() - process_start_time_seconds < 3600)
        labels: {severity: critical}
        annotations:
          summary: Events were deleted before they were read. Raise the events topic's retention.

      - alert: StreambanditWorkerNotReady
        expr: streambandit_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A worker is not ready. /readyz says why.

      - alert: StreambanditLagGrowing
        expr: streambandit_lag > 10000 and deriv(streambandit_lag[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Partition {{ $labels.partition }} is falling behind. Add workers.

      - alert: StreambanditFutureTimes
        expr: increase(streambandit_future_times_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Events are dated in the future. Check the producers' clocks and time zones.

      - alert: StreambanditRecordsRejected
        expr: |
          rate(streambandit_rejected_total[10m])
          > ignoring (reason) group_left 0.01 * rate(streambandit_events_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of records are rejected as {{ $labels.reason }}. Read the rejected topic.

      - alert: StreambanditFallbacks
        expr: rate(streambandit_fallbacks_total[5m]) > 0.01 * rate(streambandit_decisions_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the API's answers are fallbacks. Check the workers' lag, and --deadline.
