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

      - alert: SectionalDiskFilling
        expr: sectional_node_disk_free_bytes < 0.15 * sectional_node_disk_size_bytes
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Less than 15% of the disk of node {{ $labels.node }} is free, and a compaction needs room. Add space or a node."

      - alert: SectionalIndexesLag
        expr: sectional_node_index_lag_changes > 10000
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} has been building indexes for an hour, and queries may wait. See /_active_tasks."

      - alert: SectionalCompactionBehind
        expr: sectional_node_garbage_bytes > 0.7 * sectional_node_data_bytes and sectional_node_garbage_bytes > 1e9
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: "Most of the files of node {{ $labels.node }} is garbage. Check its [smoosh] settings and its free disk."

      - alert: SectionalReplicationsCrash
        expr: sectional_replications{state="crashing"} > 0 or delta(sectional_replications{state="failed"}[30m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A replication is {{ $labels.state }}. /_scheduler/docs says why."

      - alert: SectionalBackupOld
        expr: time() - (sectional_last_backup_timestamp_seconds > 0) > 26 * 3600
        labels: { severity: warning }
        annotations:
          summary: "The last backup of all databases is more than a day old. See the log of sectional backup."

      - alert: SectionalEtcdMemberDown
        expr: sectional_etcd_member_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The etcd member {{ $labels.member }} cannot be used. Without a majority, jobs and replications stop."
