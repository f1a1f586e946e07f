# A Prometheus rule file. docs/guides/monitor.md says which labels the scrapes must add.
groups:
  - name: moeshift-operator
    rules:
      - alert: MoeshiftNoLeader
        expr: absent(moeshift_operator_leader == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No moeshift operator leads.
          description: Serving goes on, but nothing switches, scales or recovers. Read the operator pods' logs.
      - alert: MoeshiftNatsUnreachable
        expr: max(moeshift_operator_connected{server="nats"}) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The moeshift operator cannot reach NATS.
          description: If NATS is down, every service's streams stall until it is back.
      - alert: MoeshiftReconcilesFail
        expr: |
          sum by (controller) (rate(moeshift_operator_reconcile_seconds_count{result="error"}[10m]))
            / sum by (controller) (rate(moeshift_operator_reconcile_seconds_count[10m])) > 0.2
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the {{ $labels.controller }} controller's reconciles fail."
          description: The leading operator's log has the cause.
      - alert: MoeshiftStaleCrds
        expr: max(moeshift_operator_stale_crds) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: moeshift's CRDs are missing or from another release.
          description: Apply crds/ of the release that the operator runs.
  - name: moeshift-services
    rules:
      - alert: MoeshiftServiceDown
        expr: |
          max by (namespace, moeservice) (moeshift_service_units{state="ready"}) == 0
            and max by (namespace, moeservice) (moeshift_service_units{state="desired"}) > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: No unit of {{ $labels.namespace }}/{{ $labels.moeservice }} serves.
          description: "`kubectl describe moeservice` gives the reason."
      - alert: MoeshiftServiceNotReady
        expr: max by (namespace, moeservice) (moeshift_service_ready) == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.moeservice }} has not been Ready for an hour."
          description: A unit or a change of its spec is stuck. `kubectl describe moeservice` gives the reason.
      - alert: MoeshiftRequestsFail
        expr: |
          sum by (namespace, moeservice) (rate(moeshift_gateway_requests_total{status=~"5..|429"}[5m]))
            / sum by (namespace, moeservice) (rate(moeshift_gateway_requests_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.moeservice }} fails or turns away {{ $value | humanizePercentage }} of its requests."
          description: 429 is a full queue, which more units would drain. For the others, read the gateway's log.
      # Means, because a quantile from these buckets may be off by more than a goal's margin.
      - alert: MoeshiftFirstTokenGoalMissed
        expr: |
          sum by (namespace, moeservice, tier) (rate(moeshift_gateway_time_to_first_token_seconds_sum[5m]))
            / sum by (namespace, moeservice, tier) (rate(moeshift_gateway_time_to_first_token_seconds_count[5m]))
            > max by (namespace, moeservice, tier) (moeshift_service_goal_seconds{goal="time_to_first_token"})
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Tier {{ $labels.tier }} of {{ $labels.namespace }}/{{ $labels.moeservice }} misses its timeToFirstToken.
          description: The mean is {{ $value | humanizeDuration }}. Check the queue, `units.max` and the pool's free nodes.
      - alert: MoeshiftPerTokenGoalMissed
        expr: |
          sum by (namespace, moeservice, tier) (rate(moeshift_gateway_time_per_token_seconds_sum[5m]))
            / sum by (namespace, moeservice, tier) (rate(moeshift_gateway_time_per_token_seconds_count[5m]))
            > max by (namespace, moeservice, tier) (moeshift_service_goal_seconds{goal="time_per_token"})
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Tier {{ $labels.tier }} of {{ $labels.namespace }}/{{ $labels.moeservice }} misses its timePerToken.
          description: The mean is {{ $value | humanizeDuration }}. `moeshift plan` says which layout and size meet the goal.
      - alert: MoeshiftSwitchesFail
        expr: sum by (namespace, moeservice) (increase(moeshift_service_switches_total{result="failed"}[30m])) > 2.5
        labels: { severity: warning }
        annotations:
          summary: Layout switches of {{ $labels.namespace }}/{{ $labels.moeservice }} keep failing.
          description: "`moeshift status` gives each one's cause."
      - alert: MoeshiftJournalFails
        expr: sum by (namespace, moeservice) (rate(moeshift_gateway_journal_errors_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Gateways of {{ $labels.namespace }}/{{ $labels.moeservice }} cannot write to Redis.
          description: They serve on, but a request cannot be resumed if its gateway dies.
