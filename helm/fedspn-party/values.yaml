# This institution's name on the roster.
member: ""
# The roster's text: --set-file roster=roster.yaml
roster: ""
# Revocation lists, by member: --set-file revocations.north=north.crl
revocations: {}

image:
  # No image is published. Build deploy/Dockerfile and push it to your own registry.
  repository: ""
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Set one of these. Keys never go into values.
identity:
  # A kubernetes.io/tls Secret.
  existingSecret: ""
  # A cert-manager CA Issuer that holds this member's root.
  issuer: ""
expose:
  # LoadBalancer, Passthrough (an Ingress on 443 that does not end TLS), or ClusterIP.
  # The port is the one on the roster.
  type: LoadBalancer
  sourceRanges: []
  ingressClass: ""
  annotations: {}
persistence:
  size: 5Gi
  storageClass: ""
resources:
  requests: {cpu: 500m, memory: 1Gi}
  limits: {memory: 4Gi}
# peer_timeout_seconds, drain_seconds, max_query_batches.
settings: {}

# Each has a schema (--set-file datasets.NAME.schema=schema.yaml), and either `file`, a path on
# the data volume, or `sql: {query: ..., urlSecret: SECRET}`, whose Secret has the key `url`.
# Optional: sheet, encoding, invalid, columns, require_privacy.
datasets: {}
data:
  # A claim with the site's files. It is mounted read-only.
  existingClaim: ""
# The `policy` of docs/configuration.md. By default every job needs a person's approval.
# The safe choice is: {privacy: {required: true, max_epsilon: 1, total_epsilon: 4}}
policy: {}

networkPolicy:
  enabled: true
  # NetworkPolicy peers that may connect, and be connected to. Empty means any address.
  from: []
  to: []
  # More egress rules, such as one for a database.
  extraEgress: []
  # The only namespace that may read metrics.
  monitoringNamespace: monitoring

monitoring:
  serviceMonitor: false
  prometheusRule: false
  dashboards: false
  labels: {}
  # Where alerts point.
  operationsPage: docs/operations.md

nodeSelector: {}
tolerations: []
affinity: {}
