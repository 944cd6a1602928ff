groups:
  - name: fedspn
    rules:
      - alert: FedspnServiceDown
        expr: up{job="fedspn"} == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} of {{ $labels.site }} cannot be scraped."
          runbook_url: docs/operations.md#a-service-is-down
      - alert: FedspnNothingRuns
        expr: absent(up{job="fedspn"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No fedspn service has started, so there is nothing to scrape.
          runbook_url: docs/operations.md#a-service-is-down
      - alert: FedspnPartyDown
        expr: fedspn_party_up == 0 unless fedspn_party_holds_shares == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "The coordinator cannot reach {{ $labels.party }}, or its disk or database has failed."
          runbook_url: docs/operations.md#a-service-is-down
      - alert: FedspnQuorumAtRisk
        expr: >-
          fedspn_quorum_parties{count="live"} == ignoring (count) fedspn_quorum_parties{count="needed"}
          and on (instance) (fedspn_party_up == 0 unless fedspn_party_holds_shares == 0)
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: Queries stop if one more party goes down.
          runbook_url: docs/operations.md#the-quorum-is-at-risk-or-lost
      - alert: FedspnQuorumLost
        expr: fedspn_quorum_parties{count="live"} < ignoring (count) fedspn_quorum_parties{count="needed"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Too few parties are up to answer queries.
          runbook_url: docs/operations.md#the-quorum-is-at-risk-or-lost
      - alert: FedspnDiskFull
        expr: fedspn_storage_problem{problem="full"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.role }} of {{ $labels.site }} cannot write to its disk."
          runbook_url: docs/operations.md#a-disk-is-full
      - alert: FedspnDatabaseDamaged
        expr: fedspn_storage_problem{problem="damaged"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The database of the {{ $labels.role }} of {{ $labels.site }} is damaged."
          runbook_url: docs/operations.md#a-database-is-damaged
      - alert: FedspnTaskFailing
        expr: increase(fedspn_task_failures_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The task {{ $labels.task }} keeps failing at the {{ $labels.role }} of {{ $labels.site }}."
          runbook_url: docs/operations.md#a-background-task-keeps-failing
      - alert: FedspnJobStuck
        expr: fedspn_longest_computing_job_seconds > 1800
        labels: {severity: warning}
        annotations:
          summary: A job is unfinished over half an hour after its last approval.
          runbook_url: docs/operations.md#a-job-is-stuck
      - alert: FedspnHighErrorRate
        expr: >-
          sum by (site, role) (rate(fedspn_rpcs_total{code=~"INTERNAL|UNAVAILABLE|DEADLINE_EXCEEDED"}[5m]))
          / sum by (site, role) (rate(fedspn_rpcs_total{rpc!~"GetInventory|ExchangeNotices|ListCharges|ExchangePolicies|Join|DistributeShares|ReduceDegree|OpenValues|Exchange"}[5m]))
          > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of calls fail at the {{ $labels.role }} of {{ $labels.site }}."
          runbook_url: docs/operations.md#many-calls-fail
      - alert: FedspnCertificateExpiring
        expr: fedspn_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of the {{ $labels.role }} of {{ $labels.site }} expires within 21 days."
          runbook_url: docs/operations.md#a-certificate-is-about-to-expire
