# For the chart fedspn-hub. The other examples are for fedspn-party.
member: hub
image: {repository: registry.hub.example/fedspn}
coordinator:
  identity: {existingSecret: fedspn-coordinator}
gateway:
  identity: {existingSecret: fedspn-gateway}
monitoring: {serviceMonitor: true, prometheusRule: true, dashboards: true}
