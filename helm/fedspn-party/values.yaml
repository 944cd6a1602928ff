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
# Not used if the roster says that this party is reached through the relay.
expose:
  # LoadBalancer, NodePort, TLSRoute, Passthrough (an Ingress on 443 that does not end TLS), or
  # ClusterIP. The port is the one on the roster.
  type: LoadBalancer
  sourceRanges: []
  ingressClass: ""
  # For TLSRoute: the Gateways.
  parentRefs: []
  # For NodePort, if it is not the port on the roster. Clusters allow 30000 to 32767 by default.
  nodePort: 0
  annotations: {}
persistence:
  size: 5Gi
  storageClass: ""
  # For a hostPath volume: an init container, which runs as root, gives it to the service's user.
  chown: false
resources:
  requests: {cpu: 500m, memory: 1Gi}
  limits: {memory: 4Gi}
# peer_timeout_seconds, drain_seconds, max_query_batches.
settings: {}

# Each has a schema (--set-file datasets.NAME.schema=schema.yaml), and either `file`, a path on
# the data volume, or `sql: {query: ..., urlSecret: SECRET}`, whose Secret has the key `url`.
# In place of a query: --set-file datasets.NAME.sql.omop=omop.yaml.
# Optional: sheet, encoding, invalid, columns, mapping, require_privacy, row_by_row.
datasets: {}
data:
  # A claim with the site's files. It is mounted read-only.
  existingClaim: ""
# The `policy` of docs/configuration.md. By default every job needs a person's approval.
# The safe choice is: {privacy: {required: true, max_epsilon: 1, total_epsilon: 4}}
policy: {}

# The `notify` of docs/configuration.md. The keys of notifySecret are files in /etc/fedspn/notify.
notify: {}
notifySecret: ""

console:
  enabled: false
  # A Secret with the key `token`.
  tokenSecret: ""
  # For a sign-on proxy, which runs in the same pod as one of the sidecars.
  publicUrl: ""
  userHeader: ""
  sidecars: []
  volumes: []
  resources:
    requests: {cpu: 50m, memory: 256Mi}
    limits: {memory: 2Gi}

# Environment variables, as a pod takes them. A proxy is https_proxy, best from a Secret as it may
# hold a password. Its port also needs networkPolicy.extraEgress.
env: []
envFrom: []
# The CA of a proxy that inspects TLS on the way to the relay: --set-file proxyCA=proxy-ca.pem
proxyCA: ""

podSecurity:
  # Turn it off where the platform assigns the user, as OpenShift does.
  fixedUser: true
  # Groups that may read the files of a read-only claim, which fsGroup does not reach.
  supplementalGroups: []
# Parallel lets an upgrade replace a pod that never started. An installed release keeps its own.
podManagementPolicy: Parallel
# Stops the party, and keeps its pod and volume there for `fedspn restore`.
maintenance: false
# The pod of `helm test`.
test:
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {cpu: 500m, memory: 512Mi}

networkPolicy:
  enabled: true
  # NetworkPolicy peers that may connect, and be connected to. Empty means any address.
  from: []
  to: []
  # More egress rules, such as one for a database.
  extraEgress: []
  # With Passthrough or TLSRoute, callers come from the controller's pods: name their namespace.
  ingressNamespace: ""
  # The only namespace that may read metrics.
  monitoringNamespace: monitoring

monitoring:
  serviceMonitor: false
  prometheusRule: false
  dashboards: false
  # kube-prometheus-stack ignores objects without {release: ITS-RELEASE-NAME}.
  labels: {}
  # Where alerts point.
  operationsPage: docs/operations.md

nodeSelector: {}
tolerations: []
affinity: {}
