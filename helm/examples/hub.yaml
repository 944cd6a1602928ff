# For the chart fedspn-hub. The other examples are for fedspn-party.
member: hub
image: {repository: registry.hub.example/fedspn}
coordinator:
  identity: {existingSecret: fedspn-coordinator}
gateway:
  identity: {existingSecret: fedspn-gateway}
relay:
  enabled: true
  identity: {existingSecret: fedspn-relay}
monitoring:
  serviceMonitor: true
  prometheusRule: true
  dashboards: true
  labels: {release: kube-prometheus-stack}
