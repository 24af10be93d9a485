# The dashboard's panels, three to a row. The chart puts the release's labels in each pair of braces.
- title: Items a second
  expr: sum by (route) (rate(weir_items_total{SELECTOR}[$__rate_interval]))
- title: Signals a second
  expr: sum by (route) (rate(weir_signals_total{SELECTOR}[$__rate_interval]))
- title: Starts a second
  expr: sum by (route) (rate(weir_starts_total{SELECTOR}[$__rate_interval]))
- title: Skipped records a second
  expr: sum by (route, reason) (rate(weir_records_skipped_total{SELECTOR}[$__rate_interval]))
- title: Items in a signal, median
  expr: histogram_quantile(0.5, sum by (route, le) (rate(weir_signal_items_bucket{SELECTOR}[$__rate_interval])))
- title: Lag in records
  expr: sum by (route) (weir_lag_records{SELECTOR})
- title: Lag without held groups
  expr: sum by (route) (weir_main_lag_records{SELECTOR})
- title: Groups set aside
  expr: sum by (route) (weir_set_aside_groups{SELECTOR})
- title: Oldest record set aside
  expr: max by (route) (weir_set_aside_lag_seconds{SELECTOR})
  unit: s
- title: Oldest undelivered record
  expr: max by (route) (weir_oldest_undelivered_seconds{SELECTOR})
  unit: s
- title: From produce to Temporal, p99
  expr: histogram_quantile(0.99, sum by (route, le) (rate(weir_delivery_seconds_bucket{SELECTOR}[$__rate_interval])))
  unit: s
- title: Held lanes
  expr: sum by (route, reason) (weir_held_lanes{SELECTOR})
- title: Workflows that signals wait for
  expr: sum by (route) (weir_missing_workflows{SELECTOR})
- title: Running workflows
  expr: sum by (route) (weir_running_workflows{SELECTOR})
- title: Queued records
  expr: sum by (route) (weir_queued_records{SELECTOR})
- title: Dead letters a second
  expr: sum by (route, cause) (rate(weir_dead_letters_total{SELECTOR}[$__rate_interval]))
- title: Failed calls a second
  expr: sum by (route, cause) (rate(weir_call_errors_total{SELECTOR}[$__rate_interval]))
- title: Buffer
  expr: sum by (pod) (weir_buffer_bytes{SELECTOR})
  unit: bytes
- title: Problems
  expr: max by (component, cause) (weir_problem{SELECTOR})
- title: Temporal's answer, p99
  expr: histogram_quantile(0.99, sum by (route, le) (rate(weir_signal_seconds_bucket{SELECTOR}[$__rate_interval])))
  unit: s
- title: Mirrored events a second
  expr: sum by (mirror) (rate(weir_mirror_events_total{SELECTOR}[$__rate_interval]))
- title: Mirrored outcomes a second
  expr: sum by (mirror) (rate(weir_mirror_outcomes_total{SELECTOR}[$__rate_interval]))
- title: Mirror lag
  expr: max by (mirror) (weir_mirror_lag_seconds{SELECTOR})
  unit: s
- title: Mirror gaps
  expr: sum by (mirror) (weir_mirror_gaps_total{SELECTOR})
- title: Billable actions a second
  expr: sum by (route, mirror, kind) (rate(weir_billable_actions_total{SELECTOR}[$__rate_interval]))
- title: Billable actions in 30 days, at this rate
  expr: sum(rate(weir_billable_actions_total{SELECTOR}[1h])) * 86400 * 30
- title: Open streams, by how their news is learnt
  expr: sum by (mirror, news) (weir_mirror_open_streams{SELECTOR})
- title: Batches a second
  expr: sum by (route, outcome) (rate(weir_worker_batches_total{SELECTOR}[$__rate_interval]))
- title: Batches that wait for their activity
  expr: sum by (route) (weir_worker_batches_waiting{SELECTOR})
- title: Duplicates a second
  expr: sum by (route) (rate(weir_worker_duplicates_total{SELECTOR}[$__rate_interval]))
- title: Worker's memory
  expr: sum by (pod, use) (weir_worker_memory_bytes{SELECTOR})
  unit: bytes
- title: Evictions a second
  expr: sum by (task_queue, cause) (rate(weir_worker_evictions_total{SELECTOR}[$__rate_interval]))
- title: Workflow task, p99
  expr: histogram_quantile(0.99, sum by (task_queue, le) (rate(weir_worker_task_seconds_bucket{SELECTOR}[$__rate_interval])))
  unit: s
