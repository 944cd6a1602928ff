# For the chart fedspn-hub. North, river and summit are for fedspn-party.
member: hub
image: {repository: registry.hub.example/fedspn}
coordinator:
  identity: {existingSecret: fedspn-coordinator}
gateway:
  identity: {existingSecret: fedspn-gateway}
relay:
  enabled: true
  identity: {existingSecret: fedspn-relay}
