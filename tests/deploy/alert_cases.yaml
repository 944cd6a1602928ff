# For `promtool test rules`. Each case is quiet at first and then fires.
rule_files: [../../deploy/prometheus/alerts.yaml]
tests:
  - name: five parties with t = 1 lose one, two, then three
    interval: 1m
    input_series:
      - {series: 'fedspn_party_up{instance="hub", party="e"}', values: 1x9 0x40}
      - {series: 'fedspn_quorum_parties{instance="hub", count="live"}', values: 5x9 4x9 3x9 2x20}
      - {series: 'fedspn_quorum_parties{instance="hub", count="needed"}', values: 3x50}
      - {series: 'up{job="fedspn", site="e", role="party"}', values: 1x9 0x40}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 9m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 18m
        exp_samples:
          - {labels: '{alertname="FedspnServiceDown"}', value: 1}
          - {labels: '{alertname="FedspnPartyDown"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing", alertname=~".*Quorum.*"})
        eval_time: 28m
        exp_samples: [{labels: '{alertname="FedspnQuorumAtRisk"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing", alertname=~".*Quorum.*"})
        eval_time: 38m
        exp_samples: [{labels: '{alertname="FedspnQuorumLost"}', value: 1}]
  - name: three healthy parties with no spare, then a stuck job, errors and an old certificate
    interval: 1m
    input_series:
      - {series: 'fedspn_party_up{instance="hub", party="a"}', values: 1x60}
      - {series: 'fedspn_quorum_parties{instance="hub", count="live"}', values: 3x60}
      - {series: 'fedspn_quorum_parties{instance="hub", count="needed"}', values: 3x60}
      - {series: 'fedspn_longest_computing_job_seconds', values: 0+60x60}
      - {series: 'up{job="fedspn", site="hub", role="gateway"}', values: 1x60}
      - {series: 'fedspn_party_up{instance="hub", party="switched-off"}', values: 0x60}
      - {series: 'fedspn_party_holds_shares{instance="hub", party="switched-off"}', values: 0x60}
      - {series: 'fedspn_rpcs_total{site="hub", role="gateway", rpc="Query", code="OK"}', values: 0+10x60}
      - {series: 'fedspn_rpcs_total{site="hub", role="gateway", rpc="Query", code="UNAVAILABLE"}', values: 0x20 5+5x40}
      - {series: 'fedspn_certificate_expiry_timestamp_seconds{site="a", role="party"}', values: 1816200x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 15m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - {labels: '{alertname="FedspnJobStuck"}', value: 1}
          - {labels: '{alertname="FedspnHighErrorRate"}', value: 1}
          - {labels: '{alertname="FedspnCertificateExpiring"}', value: 1}
  - name: a disk fills, a database is damaged, and a task fails once and then again and again
    interval: 1m
    input_series:
      - {series: 'up{job="fedspn", site="a", role="party"}', values: 1x30}
      - {series: 'fedspn_storage_problem{site="a", role="party", problem="full"}', values: 0x9 1x20}
      - {series: 'fedspn_storage_problem{site="b", role="party", problem="damaged"}', values: 0x9 1x20}
      - {series: 'fedspn_task_failures_total{site="a", role="party", task="gossip"}', values: 0x4 1x4 2+6x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 9m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="FedspnDiskFull"}', value: 1}
          - {labels: '{alertname="FedspnDatabaseDamaged"}', value: 1}
          - {labels: '{alertname="FedspnTaskFailing"}', value: 1}
  - name: no pod ever starts
    interval: 1m
    input_series: []
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 11m
        exp_samples: [{labels: '{alertname="FedspnNothingRuns"}', value: 1}]
