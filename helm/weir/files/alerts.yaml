# The chart puts the release's labels in each pair of braces.
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: absent(up{SELECTOR} == 1)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No weir replica answers"}
      - alert: WeirProblem
        expr: max by (component, cause) (weir_problem{SELECTOR}) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.component }} has the problem {{ $labels.cause }}"}
      - alert: WeirDeliveryStalled
        expr: max by (route) (weir_oldest_undelivered_seconds{SELECTOR}) > 300 and sum by (route) (rate(weir_items_total{SELECTOR}[5m])) == 0 and (sum by (route) (weir_main_lag_records{SELECTOR}) > 0 or sum by (route) (weir_held_lanes{SELECTOR}) > 1) unless max by (route) (weir_paused{SELECTOR}) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The route {{ $labels.route }} holds records and delivers none"}
      - alert: WeirLagGrowing
        expr: sum by (route) (weir_main_lag_records{SELECTOR}) > 10000 and sum by (route) (deriv(weir_main_lag_records{SELECTOR}[15m])) > 0 unless max by (route) (weir_paused{SELECTOR}) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The route {{ $labels.route }} is falling behind"}
      - alert: WeirPaused
        expr: max by (route) (weir_paused{SELECTOR} + weir_paused_groups{SELECTOR}) > 0
        for: 45m
        labels: {severity: warning}
        annotations: {summary: "The route {{ $labels.route }}, or a group of it, is still paused"}
      - alert: WeirLanesHeld
        expr: sum by (route, reason) (weir_held_lanes{SELECTOR}) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Groups of the route {{ $labels.route }} are held: {{ $labels.reason }}"}
      - alert: WeirGroupBehind
        expr: max by (route) (weir_set_aside_lag_seconds{SELECTOR}) > 900
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A group of the route {{ $labels.route }} is set aside, and far behind its neighbours"}
      - alert: WeirRetentionNear
        expr: max by (route) (weir_set_aside_retention_percent{SELECTOR}) >= 50
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Kafka's retention nears records that the route {{ $labels.route }} has set aside or queued"}
      - alert: WeirDeadLetters
        expr: sum by (route, cause) (increase(weir_dead_letters_total{SELECTOR}[10m])) > 0
        for: 0m
        labels: {severity: warning}
        annotations: {summary: "The route {{ $labels.route }} wrote dead letters: {{ $labels.cause }}"}
      - alert: WeirBatchesFailed
        expr: sum by (route) (increase(weir_dead_letters_total{cause="activity_failed",SELECTOR}[10m])) > 0
        for: 0m
        labels: {severity: critical}
        annotations: {summary: "The activity of the route {{ $labels.route }} gave up batches, whose records are dead letters now"}
      # A loss is often found at start-up, before the first scrape, where increase would miss it. So is a gap.
      - alert: WeirRecordsLost
        expr: sum by (route) ((weir_records_lost_total{SELECTOR} unless last_over_time(weir_records_lost_total{SELECTOR}[1h] offset 1h)) or increase(weir_records_lost_total{SELECTOR}[1h])) > 0
        for: 0m
        labels: {severity: critical}
        annotations: {summary: "The route {{ $labels.route }} has lost records; its log says which and why"}
      - alert: WeirAuditFailed
        expr: (kube_cronjob_status_last_schedule_time{CRONJOB} unless kube_cronjob_status_last_successful_time{CRONJOB} >= kube_cronjob_status_last_schedule_time{CRONJOB}) unless kube_cronjob_status_active{CRONJOB} > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The latest audit found records missing or delivered twice, or could not finish"}
      - alert: WeirSignalsDropped
        expr: sum by (cause) (increase(weir_worker_signals_dropped_total{SELECTOR}[10m])) > 0
        for: 0m
        labels: {severity: warning}
        annotations: {summary: "Accumulators dropped signals that they could not read: {{ $labels.cause }}"}
      - alert: WeirActivityStalled
        expr: max by (route, activity) (weir_worker_batch_wait_seconds{SELECTOR,activity!="running"}) > 300
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Batches of the route {{ $labels.route }} wait for their activity: {{ $labels.activity }}"}
      - alert: WeirTasksFailing
        expr: sum by (task_queue) (rate(weir_worker_task_failures_total{SELECTOR}[15m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations: {summary: "Workflow tasks keep failing on the task queue {{ $labels.task_queue }}"}
      - alert: WeirMirrorBehind
        expr: max by (mirror) (weir_mirror_lag_seconds{SELECTOR}) > 60
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The mirror {{ $labels.mirror }} cannot keep up"}
      - alert: WeirMirrorStuck
        expr: sum by (mirror, reason) (weir_mirror_stuck_workflows{SELECTOR}) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The mirror {{ $labels.mirror }} cannot copy some workflows: {{ $labels.reason }}"}
      - alert: WeirMirrorGap
        expr: sum by (mirror) ((weir_mirror_gaps_total{SELECTOR} unless last_over_time(weir_mirror_gaps_total{SELECTOR}[1h] offset 1h)) or increase(weir_mirror_gaps_total{SELECTOR}[1h])) > 0
        for: 0m
        labels: {severity: critical}
        annotations: {summary: "The mirror {{ $labels.mirror }} could not copy some stream events or outcomes"}
