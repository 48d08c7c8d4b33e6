# A counter's series appears with its first count, which increase() alone would miss. Hence the
# second half of the first two rules.
groups:
  - name: enforcer
    rules:
      - alert: EnforcerDenial
        expr: |
          sum by (instance, profile, action) (
            increase(enforcer_decisions_total{verdict="deny"}[5m]) > 0
            or (
              enforcer_decisions_total{verdict="deny"} > 0
              unless last_over_time(enforcer_decisions_total[1h] offset 5m)
            )
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused {{ $labels.action }} under {{ $labels.profile }}"
          description: Run `sudo enforcer events` there to see the program and its target.

      - alert: EnforcerLimitKill
        expr: |
          increase(enforcer_kills_total[5m]) > 0
          or (enforcer_kills_total > 0 unless last_over_time(enforcer_kills_total[1h] offset 5m))
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.limit }} ended a {{ $labels.profile }} sandbox on {{ $labels.instance }}"

      - alert: EnforcerDown
        expr: up{job="enforcer"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The guard on {{ $labels.instance }} does not answer"
          description: >-
            If it was stopped, new programs are not confined. If it crashed, they are confined but
            cannot look up names. See `journalctl -u enforcer`.

      - alert: EnforcerHookDetached
        expr: enforcer_hook_attached == 0
        labels: {severity: critical}
        annotations:
          summary: "Hook {{ $labels.hook }} is not attached on {{ $labels.instance }}"
          description: The rules that it judges do not hold. Run `sudo systemctl restart enforcer`.

      - alert: EnforcerEventsLost
        expr: increase(enforcer_events_lost_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lost events"
          description: Rules and counts are not affected. Look for a flood of denials or a full disk.

      - alert: EnforcerMapNearlyFull
        expr: enforcer_map_entries / enforcer_map_capacity > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Map {{ $labels.map }} on {{ $labels.instance }} is over 90% full"
          description: Once it is full, what would need another entry is refused.

      - alert: EnforcerReloadFailed
        expr: increase(enforcer_policy_reloads_total{result="failure"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new policy and kept the old one"
          description: Run `enforcer check` there.

      - alert: EnforcerAuditOnly
        expr: enforcer_build_info{mode="audit"}
        for: 7d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has been in trial mode for a week, refusing nothing"
