# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: all is well for two minutes, and then nothing is
    interval: 1m
    input_series:
      - { series: 'up{job="rtcorr"}', values: 1 1 1 0x10 }
      - { series: 'up{job="rtcorr-refine"}', values: 1 1 1 0x10 }
      - { series: rtcorr_journal_failing, values: 0 0 0 1x10 }
      - { series: rtcorr_disk_free_bytes, values: 9e10 9e10 9e10 1e10x10 }
      - { series: 'rtcorr_runs_total{outcome="failed"}', values: 2 2 2 3x10 }
      - { series: 'rtcorr_runs_total{outcome="complete"}', values: 0+1x13 }
      - { series: 'rtcorr_refine_runs_total{outcome="failed"}', values: 0 0 0 1x10 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples:
          - { labels: '{alertname="RtcorrDown"}', value: 1 }
          - { labels: '{alertname="RtcorrNotRecording"}', value: 1 }
          - { labels: '{alertname="RtcorrDiskLow"}', value: 1 }
          - { labels: '{alertname="RtcorrRunFailed"}', value: 1 }
          - { labels: '{alertname="RtcorrRefineDown"}', value: 1 }
          - { labels: '{alertname="RtcorrRefineFailed"}', value: 1 }

  - name: one late frame, one incomplete one and a slow disk are told at once, and then forgotten
    interval: 5s
    input_series:
      - { series: rtcorr_deadline_misses_total, values: 7x10 8x40 }
      - { series: rtcorr_frames_skipped_total, values: 0x51 }
      - { series: rtcorr_frames_incomplete_total, values: 0x10 1x40 }
      - { series: rtcorr_frames_overdue_total, values: 0x51 }
      - { series: rtcorr_journal_lag_seconds, values: 0x10 12x3 0x36 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 45s, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples:
          - { labels: '{alertname="RtcorrFramesLate"}', value: 1 }
          - { labels: '{alertname="RtcorrFramesIncomplete"}', value: 1 }
          - { labels: '{alertname="RtcorrNotRecording"}', value: 1 }
      - { expr: ALERTS, eval_time: 3m, exp_samples: [] }
