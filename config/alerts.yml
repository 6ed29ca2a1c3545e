# Prometheus rules, for a scrape job named "annals". docs/tasks/monitoring.md says what to do about each.
groups:
  - name: annals
    rules:
      - alert: AnnalsDown
        expr: up{job="annals"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The annals worker at {{ $labels.instance }} does not answer"
      - alert: AnnalsTableNotReady
        expr: annals_table_ready == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Table {{ $labels.table }} takes no drops; the worker's log says why"
      - alert: AnnalsDropRejected
        expr: annals_rejected_drops > 0
        labels: { severity: warning }
        annotations:
          summary: "Table {{ $labels.table }} has {{ $value }} drops in _rejected/"
      - alert: AnnalsDropsUndone
        expr: annals_undone_drops > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "Table {{ $labels.table }} lacks {{ $value }} drops that it had taken; `annals retry` applies them again"
      - alert: AnnalsBehind
        expr: annals_behind == 1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The database of table {{ $labels.table }} keeps more log for annals than max_lag, which may fill its disk"
      - alert: AnnalsRowsQuarantined
        expr: increase(annals_rows_total{outcome="quarantined"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Table {{ $labels.table }} has set bad rows aside; `annals quarantine` lists them"
      - alert: AnnalsHeld
        expr: annals_held == 1
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "Table {{ $labels.table }} waits for `annals retry` or `annals dismiss`"
      # Raise this above the interval of any table's schedule.
      - alert: AnnalsBacklogOld
        expr: annals_backlog_age_seconds > 2 * 3600
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A drop for {{ $labels.table }} has waited {{ $value | humanizeDuration }}"
      - alert: AnnalsOverdue
        expr: annals_overdue == 1
        labels: { severity: warning }
        annotations:
          summary: "Table {{ $labels.table }} has had no drop within its expect_every"
      # These two are for tables without expect_every, and assume daily deliveries.
      - alert: AnnalsNoDrops
        expr: time() - (annals_last_success_timestamp_seconds > 0) > 26 * 3600 unless annals_overdue
        labels: { severity: warning }
        annotations:
          summary: "Table {{ $labels.table }} has had no drop for {{ $value | humanizeDuration }}"
      - alert: AnnalsNeverHadADrop
        expr: annals_last_success_timestamp_seconds == 0 unless annals_overdue
        for: 26h
        labels: { severity: warning }
        annotations:
          summary: "Table {{ $labels.table }} has never had a drop"
