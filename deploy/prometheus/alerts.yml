# docs/site.md says what to do about each.
groups:
  - name: rtcorr
    rules:
      - alert: RtcorrDown
        expr: up{job="rtcorr"} == 0
        for: 15s
        labels: { severity: critical }
        annotations: { summary: "The live service does not answer." }
      - alert: RtcorrNotRecording
        expr: rtcorr_journal_failing == 1 or rtcorr_journal_lag_seconds > 10
        labels: { severity: critical }
        annotations: { summary: "Readouts are not reaching the disk." }
      - alert: RtcorrDiskLow
        expr: rtcorr_disk_free_bytes < 50e9
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Less than 50 GB is free for recordings." }
      - alert: RtcorrFramesLate
        expr: increase(rtcorr_deadline_misses_total[1m]) + increase(rtcorr_frames_skipped_total[1m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Frames are more than one TR late, or are being skipped." }
      - alert: RtcorrFramesIncomplete
        expr: increase(rtcorr_frames_incomplete_total[1m]) + increase(rtcorr_frames_overdue_total[1m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Frames lack readouts." }
      - alert: RtcorrRunFailed
        expr: increase(rtcorr_runs_total{outcome="failed"}[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "A live run has failed." }
      - alert: RtcorrRefineDown
        expr: up{job="rtcorr-refine"} == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Background refinement does not answer." }
      - alert: RtcorrRefineFailed
        expr: increase(rtcorr_refine_runs_total{outcome="failed"}[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "A run could not be refined." }
