# promtool test rules docker/prometheus/alerts.test.yml
# In each case instance `a` has the trouble, and the others only look as if they might.
rule_files:
  - alerts.yml

tests:
  - name: a restart is not an outage
    interval: 1m
    input_series:
      - { series: 'up{job="pannier", instance="a"}', values: 1 0 0 0 }
      - { series: 'up{job="pannier", instance="restarted"}', values: 1 0 1 0 }
      - { series: 'up{job="other", instance="other"}', values: 0 0 0 0 }
    alert_rule_test:
      - { alertname: PannierDown, eval_time: 2m }
      - alertname: PannierDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: pannier, instance: a }
            exp_annotations:
              summary: a does not answer on its admin port.

  - name: errors count as a share, and not while offline
    interval: 1m
    input_series:
      - { series: 'pannier_requests_total{instance="a", result="error"}', values: 0+10x20 }
      - { series: 'pannier_requests_total{instance="a", result="hit"}', values: 0+90x20 }
      - { series: 'pannier_offline{instance="a"}', values: 0+0x20 }
      - { series: 'pannier_requests_total{instance="busy", result="error"}', values: 0+40x20 }
      - { series: 'pannier_requests_total{instance="busy", result="hit"}', values: 0+960x20 }
      - { series: 'pannier_requests_total{instance="idle", result="error"}', values: 7+0x20 }
      - { series: 'pannier_requests_total{instance="offline", result="error"}', values: 0+10x20 }
      - { series: 'pannier_offline{instance="offline"}', values: 1+0x20 }
    alert_rule_test:
      - { alertname: PannierFailingRequests, eval_time: 9m }
      - alertname: PannierFailingRequests
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a fails 10% of its requests.

  - name: a backend's errors count as a share of its answers, and a 404 is none
    interval: 1m
    input_series:
      - { series: 'pannier_upstream_responses_total{instance="a", class="5xx"}', values: 0+20x20 }
      - { series: 'pannier_upstream_responses_total{instance="a", class="2xx"}', values: 0+80x20 }
      - { series: 'pannier_upstream_responses_total{instance="busy", class="5xx"}', values: 0+40x20 }
      - { series: 'pannier_upstream_responses_total{instance="busy", class="4xx"}', values: 0+960x20 }
      - { series: 'pannier_upstream_responses_total{instance="once", class="5xx"}', values: 0 9+0x19 }
    alert_rule_test:
      - { alertname: PannierBackendErrors, eval_time: 9m }
      - alertname: PannierBackendErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a gets 5xx for 20% of its requests to backends.

  - name: a backend is missed only while something fails
    interval: 1m
    input_series:
      - { series: 'pannier_backend_link{instance="a", backend="http://x", link="gone"}', values: 1+0x20 }
      - { series: 'pannier_backend_link{instance="a", backend="http://y", link="gone"}', values: 0+0x20 }
      - { series: 'pannier_upstream_errors_total{instance="a", error="dns_error"}', values: 0+1x20 }
      - { series: 'pannier_backend_link{instance="once", backend="http://x", link="gone"}', values: 1+0x20 }
      - { series: 'pannier_upstream_errors_total{instance="once", error="dns_error"}', values: 0 1+0x19 }
      - { series: 'pannier_backend_link{instance="offline", backend="http://x", link="gone"}', values: 1+0x20 }
      - { series: 'pannier_upstream_errors_total{instance="offline", error="dns_error"}', values: 0+1x20 }
      - { series: 'pannier_offline{instance="offline"}', values: 1+0x20 }
    alert_rule_test:
      - alertname: PannierBackendGone
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, backend: "http://x", link: gone }
            exp_annotations:
              summary: a cannot reach http://x.

  - name: a disk or a Redis that comes back in time raises nothing
    interval: 1m
    input_series:
      - { series: 'pannier_store_writable{instance="a"}', values: 1 0+0x6 }
      - { series: 'pannier_store_writable{instance="back"}', values: 1 0 0 0 1+0x3 }
      - { series: 'pannier_redis_up{instance="a"}', values: 1 0+0x6 }
      - { series: 'pannier_redis_up{instance="flapping"}', values: 1 0 0 0 1 0 0 0 }
    alert_rule_test:
      - alertname: PannierDiskUnwritable
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a stores nothing new: its disk is full or read-only."
      - alertname: PannierRedisAway
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a goes on without Redis, and shares no objects or purges.

  - name: a better policy needs a clear lead on enough requests
    interval: 1m
    input_series:
      - series: pannier_policy_requests_total{instance="a", partition="p", policy="lru", role="active"}
        values: 0+100x120
      - series: pannier_policy_hits_total{instance="a", partition="p", policy="lru", role="active"}
        values: 0+50x120
      - series: pannier_policy_requests_total{instance="a", partition="p", policy="gdsf", role="shadow"}
        values: 0+100x120
      - series: pannier_policy_hits_total{instance="a", partition="p", policy="gdsf", role="shadow"}
        values: 0+62x120
      - series: pannier_policy_requests_total{instance="a", partition="p", policy="arc", role="shadow"}
        values: 0+100x120
      - series: pannier_policy_hits_total{instance="a", partition="p", policy="arc", role="shadow"}
        values: 0+54x120
      - series: pannier_policy_requests_total{instance="a", partition="quiet", policy="lru", role="active"}
        values: 0+2x120
      - series: pannier_policy_hits_total{instance="a", partition="quiet", policy="lru", role="active"}
        values: 0+0x120
      - series: pannier_policy_requests_total{instance="a", partition="quiet", policy="arc", role="shadow"}
        values: 0+2x120
      - series: pannier_policy_hits_total{instance="a", partition="quiet", policy="arc", role="shadow"}
        values: 0+1x120
    alert_rule_test:
      - { alertname: PannierBetterPolicy, eval_time: 1h }
      - alertname: PannierBetterPolicy
        eval_time: 2h
        exp_alerts:
          - exp_labels: { severity: info, instance: a, partition: p, policy: gdsf, role: shadow }
            exp_annotations:
              summary: gdsf would hit 12% more of the requests in partition p of a.
