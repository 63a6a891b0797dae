# Prometheus alert rules for Sectional. They expect the sidecars in a scrape job named "sectional".
groups:
  - name: sectional
    rules:
      - alert: SectionalSidecarDown
        expr: up{job="sectional"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The sidecar on {{ $labels.instance }} does not answer. Start it, or take that proxy out of use."

      - alert: SectionalNodeDown
        expr: sectional_node_up == 0 unless sectional_node_paused == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Node {{ $labels.node }} is down. Start it, or run sectional node replace."

      - alert: SectionalNodeLeftPaused
        expr: sectional_node_paused == 1
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} has been paused for two hours. Run sectional node resume."

      - alert: SectionalCopiesBehind
        expr: sectional_lagging_databases > 0 and sectional_node_up == 1 unless sectional_node_paused == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} is up, and does not catch up. Run sectional status."

      - alert: SectionalNoAuthority
        expr: sectional_authority == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} lacks etcd, the newest map or a majority of the nodes. Run sectional status."

      - alert: SectionalMapsDiffer
        expr: min by (job) (sectional_map_version) < max by (job) (sectional_map_version offset 2m)
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A proxy routes by an old map. Check that each sidecar reaches etcd."

      - alert: SectionalQuorumsMissed
        expr: rate(sectional_missed_quorums_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Requests through {{ $labels.instance }} reach fewer copies than they ask for. Run sectional status."

      - alert: SectionalRevisionsRefused
        expr: increase(sectional_refused_revisions_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A copy refuses a document that others have. sectional status names it."

      - alert: SectionalRequestsFail
        expr: >
          sum by (instance) (rate(sectional_requests_total{status="5xx"}[5m]))
          > 0.05 * sum by (instance) (rate(sectional_requests_total[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the requests to the sidecar on {{ $labels.instance }} fail. See its log."

      - alert: SectionalJobFailed
        expr: delta(sectional_jobs{state="failed"}[30m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A job has failed. sectional jobs says why."
