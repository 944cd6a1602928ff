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

coordinator:
  # Turn it off to run only a gateway, as a hospital may.
  enabled: true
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
    size: 1Gi
    storageClass: ""
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
  # peer_timeout_seconds, drain_seconds, max_jobs.
  settings: {}

gateway:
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
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 2Gi}
  # peer_timeout_seconds, drain_seconds, max_queries.
  settings: {}
  autoscaling:
    minReplicas: 2
    maxReplicas: 6
    cpuPercent: 70
  # A client's TLS Secret. Setting it turns on plaintext mode, in which this gateway SEES QUERIES.
  plaintextClientSecret: ""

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
