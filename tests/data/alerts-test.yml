# For `promtool test rules`: which alerts fire on a cluster with one trouble of each kind.
rule_files: [../../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="sectional", instance="p1"}', values: 1x150 }
      - { series: 'up{job="sectional", instance="p2"}', values: 1x10 0x139 }
      - { series: 'sectional_node_up{node="lost"}', values: 1x10 0x139 }
      - { series: 'sectional_node_up{node="paused"}', values: 0x150 }
      - { series: 'sectional_node_up{node="slow"}', values: 1x150 }
      - { series: 'sectional_node_paused{node="paused"}', values: 1x150 }
      - { series: 'sectional_lagging_databases{node="lost"}', values: 0x10 1x139 }
      - { series: 'sectional_lagging_databases{node="slow"}', values: 0x10 1x139 }
      - { series: 'sectional_authority{instance="p1"}', values: 1x10 0x139 }
      - { series: 'sectional_map_version{job="sectional", instance="p1"}', values: 1x150 }
      - { series: 'sectional_map_version{job="sectional", instance="p3"}', values: 1x10 2x139 }
      - { series: 'sectional_missed_quorums_total{instance="p1"}', values: 0x10 0+1x139 }
      - { series: 'sectional_refused_revisions_total{instance="p1"}', values: 0x10 0+1x139 }
      - { series: 'sectional_requests_total{instance="p1", status="2xx"}', values: 0+100x150 }
      - { series: 'sectional_requests_total{instance="p1", status="5xx"}', values: 0x10 0+10x139 }
      - { series: 'sectional_jobs{state="failed"}', values: 0x120 1x29 }
      - { series: 'sectional_node_disk_free_bytes{node="slow"}', values: 50x10 10x139 }
      - { series: 'sectional_node_disk_size_bytes{node="slow"}', values: 100x150 }
      - { series: 'sectional_node_index_lag_changes{node="slow"}', values: 0x10 50000x139 }
      - { series: 'sectional_node_garbage_bytes{node="slow"}', values: 0x5 8000000000x144 }
      - { series: 'sectional_node_data_bytes{node="slow"}', values: 10000000000x150 }
      - { series: 'sectional_replications{state="crashing"}', values: 0x10 1x139 }
      - { series: 'sectional_etcd_member_up{member="e1"}', values: 1x10 0x139 }
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, node) (ALERTS{alertstate="firing"})
        eval_time: 130m
        exp_samples:
          - { labels: '{alertname="SectionalSidecarDown"}', value: 1 }
          - { labels: '{alertname="SectionalNodeDown", node="lost"}', value: 1 }
          - { labels: '{alertname="SectionalNodeLeftPaused", node="paused"}', value: 1 }
          - { labels: '{alertname="SectionalCopiesBehind", node="slow"}', value: 1 }
          - { labels: '{alertname="SectionalNoAuthority"}', value: 1 }
          - { labels: '{alertname="SectionalMapsDiffer"}', value: 1 }
          - { labels: '{alertname="SectionalQuorumsMissed"}', value: 1 }
          - { labels: '{alertname="SectionalRevisionsRefused"}', value: 1 }
          - { labels: '{alertname="SectionalRequestsFail"}', value: 1 }
          - { labels: '{alertname="SectionalJobFailed"}', value: 1 }
          - { labels: '{alertname="SectionalDiskFilling", node="slow"}', value: 1 }
          - { labels: '{alertname="SectionalIndexesLag", node="slow"}', value: 1 }
          - { labels: '{alertname="SectionalCompactionBehind", node="slow"}', value: 1 }
          - { labels: '{alertname="SectionalReplicationsCrash"}', value: 1 }
          - { labels: '{alertname="SectionalEtcdMemberDown"}', value: 1 }
  - interval: 1m
    input_series:
      - { series: 'sectional_last_backup_timestamp_seconds{job="old"}', values: 60x1700 }
      - { series: 'sectional_last_backup_timestamp_seconds{job="fresh"}', values: 60x1399 84000x300 }
      - { series: 'sectional_last_backup_timestamp_seconds{job="never"}', values: 0x1700 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 27h
        exp_samples:
          - { labels: '{alertname="SectionalBackupOld", job="old"}', value: 1 }
