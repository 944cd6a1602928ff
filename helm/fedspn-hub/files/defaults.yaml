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
    size: 1Gi
    storageClass: ""
    # For a hostPath volume: an init container, which runs as root, gives it to the service's user.
    chown: false
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
  # peer_timeout_seconds, drain_seconds, max_jobs.
  settings: {}

gateway:
  enabled: true
  # Set one of these. Keys never go into values.
  identity:
    # A kubernetes.io/tls Secret.
    existingSecret: ""
    # A cert-manager CA Issuer that holds this member's root.
    issuer: ""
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
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 2Gi}
  # peer_timeout_seconds, drain_seconds, max_queries.
  settings: {}
  autoscaling:
    # It needs metrics-server. Without it, or with this off, there are minReplicas gateways.
    enabled: true
    minReplicas: 2
    maxReplicas: 6
    cpuPercent: 70
  # A client's TLS Secret. Setting it turns on plaintext mode, in which this gateway SEES QUERIES.
  plaintextClientSecret: ""

relay:
  enabled: false
  # One of this member's relay addresses on the roster. By default, the first. A spare relay is a
  # second release, with its own address and nothing else enabled.
  address: ""
  identity:
    existingSecret: ""
    issuer: ""
  expose:
    # As for the gateway, or Ingress, which ends TLS with the public certificate in tlsSecret.
    type: LoadBalancer
    tlsSecret: ""
    sourceRanges: []
    ingressClass: ""
    parentRefs: []
    nodePort: 0
    annotations: {}
  resources:
    requests: {cpu: 500m, memory: 256Mi}
    limits: {memory: 4Gi}
  # member_connections, member_megabytes_per_second.
  settings: {}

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
# Stops the coordinator, and keeps its pod and volume there for `fedspn restore`.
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
