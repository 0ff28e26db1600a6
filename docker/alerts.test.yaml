# promtool test rules docker/alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: A worker that is well raises nothing, long after a gap and with a few rejections
    interval: 1m
    input_series:
      - {series: 'up{job="streambandit"}', values: 1x90}
      - {series: 'process_start_time_seconds{job="streambandit"}', values: 0x90}
      - {series: 'streambandit_skipped_offsets_total{job="streambandit"}', values: 7x90}
      - {series: 'streambandit_stalled_seconds{reason="restoring"}', values: 20x90}
      - {series: streambandit_misconfigured_topics, values: 0x90}
      - {series: streambandit_ready, values: 1x90}
      - {series: streambandit_lag, values: 900000-1000x90}
      - {series: streambandit_future_times_total, values: 3x90}
      - {series: streambandit_events_total, values: 0+1000x90}
      - {series: 'streambandit_rejected_total{reason="late"}', values: 0+5x90}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 90m, exp_samples: []}

  - name: Each failure raises its alert
    interval: 1m
    input_series:
      - {series: 'up{job="streambandit"}', values: 0x30}
      - {series: 'process_start_time_seconds{job="streambandit"}', values: 0+60x30}
      - {series: 'streambandit_skipped_offsets_total{job="streambandit"}', values: 7x30}
      - {series: 'streambandit_stalled_seconds{reason="failing"}', values: 0+60x30}
      - {series: streambandit_misconfigured_topics, values: 1x30}
      - {series: streambandit_ready, values: 0x30}
      - {series: streambandit_lag, values: 0+1000x30}
      - {series: streambandit_future_times_total, values: 0+1x30}
      - {series: streambandit_events_total, values: 0+1000x30}
      - {series: 'streambandit_rejected_total{reason="invalid"}', values: 0+50x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="StreambanditWorkerDown"}', value: 1}
          - {labels: '{alertname="StreambanditWorkerRestarting"}', value: 1}
          - {labels: '{alertname="StreambanditPartitionStalled"}', value: 1}
          - {labels: '{alertname="StreambanditTopicMisconfigured"}', value: 1}
          - {labels: '{alertname="StreambanditEventsSkipped"}', value: 1}
          - {labels: '{alertname="StreambanditWorkerNotReady"}', value: 1}
          - {labels: '{alertname="StreambanditLagGrowing"}', value: 1}
          - {labels: '{alertname="StreambanditFutureTimes"}', value: 1}
          - {labels: '{alertname="StreambanditRecordsRejected"}', value: 1}
