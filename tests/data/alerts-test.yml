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
