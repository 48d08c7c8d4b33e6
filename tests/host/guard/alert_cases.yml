# Cases for `promtool test rules`.
rule_files: [../../../deploy/prometheus/alerts.yml]
tests:
  - name: a first denial fires, clears, and a later one fires again
    interval: 1m
    input_series:
      - series: enforcer_decisions_total{instance="m",profile="pip",action="read",verdict="deny"}
        values: _x10 1x20 2x10
      - series: enforcer_decisions_total{instance="m",profile="npm",action="read",verdict="audit"}
        values: 0+1x40
    promql_expr_test:
      - {eval_time: 9m, expr: ALERTS}
      - eval_time: 11m
        expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: &denial [{labels: '{alertname="EnforcerDenial"}', value: 1}]
      - {eval_time: 25m, expr: ALERTS}
      - {eval_time: 32m, expr: *firing, exp_samples: *denial}

  - name: each fault has its alert
    interval: 1m
    input_series:
      - {series: 'up{job="enforcer",instance="m"}', values: 0x10}
      - {series: 'enforcer_hook_attached{hook="file_open"}', values: 0x10}
      - {series: enforcer_events_lost_total, values: 0+1x10}
      - {series: 'enforcer_map_entries{map="edges"}', values: 95x10}
      - {series: 'enforcer_map_capacity{map="edges"}', values: 100x10}
      - {series: 'enforcer_policy_reloads_total{result="failure"}', values: 0 1x9}
    promql_expr_test:
      - eval_time: 10m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EnforcerDown"}', value: 1}
          - {labels: '{alertname="EnforcerHookDetached"}', value: 1}
          - {labels: '{alertname="EnforcerEventsLost"}', value: 1}
          - {labels: '{alertname="EnforcerMapNearlyFull"}', value: 1}
          - {labels: '{alertname="EnforcerReloadFailed"}', value: 1}
