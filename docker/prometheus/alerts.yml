groups:
  - name: pannier
    rules:
      - alert: PannierDown
        expr: up{job="pannier"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port."

      # While the offline switch is on, a miss is an error by design.
      - alert: PannierFailingRequests
        expr: |
          sum without (result) (rate(pannier_requests_total{result="error"}[5m]))
            / sum without (result) (rate(pannier_requests_total[5m])) > 0.05
          unless pannier_offline == 1
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its requests."

      # A backend's own 5xx is no error of the proxy's, and a stale copy may hide it from clients.
      - alert: PannierBackendErrors
        expr: |
          sum without (class) (rate(pannier_upstream_responses_total{class="5xx"}[5m]))
            / sum without (class) (rate(pannier_upstream_responses_total[5m])) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} gets 5xx for {{ $value | humanizePercentage }} of its requests to backends."

      # Stale answers hide an outage from the error rate. A link keeps its last known state, so a
      # backend that nobody asks for any more counts only while something still fails.
      - alert: PannierBackendGone
        expr: |
          pannier_backend_link{link="gone"} == 1
          and on (job, instance) rate(pannier_upstream_errors_total[5m]) > 0
          unless on (job, instance) pannier_offline == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.backend }}."

      - alert: PannierDiskUnwritable
        expr: pannier_store_writable == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} stores nothing new: its disk is full or read-only."

      - alert: PannierRedisAway
        expr: pannier_redis_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} goes on without Redis, and shares no objects or purges."

      # Under cache.objective = "bytes", compare hit_bytes over bytes.
      - alert: PannierBetterPolicy
        expr: |
          (
            rate(pannier_policy_hits_total{role="shadow"}[1h])
              / rate(pannier_policy_requests_total{role="shadow"}[1h])
          ) - ignoring (policy, role) group_left () (
            sum without (policy, role) (rate(pannier_policy_hits_total{role="active"}[1h]))
              / sum without (policy, role) (rate(pannier_policy_requests_total{role="active"}[1h]))
          ) > 0.05
          and increase(pannier_policy_requests_total[1h]) > 1000
        for: 1h
        labels:
          severity: info
        annotations:
          summary: >-
            {{ $labels.policy }} would hit {{ $value | humanizePercentage }} more of the requests
            in partition {{ $labels.partition }} of {{ $labels.instance }}.
