# A SQL query, and TLS passthrough on 443.
member: river
image: {repository: registry.river.example/fedspn}
identity: {existingSecret: fedspn-party}  # with cert-manager: {issuer: fedspn-root}
expose: {type: Passthrough, ingressClass: haproxy}
datasets:
  heart:
    sql: {query: SELECT * FROM heart, urlSecret: fedspn-database}
policy:
  approval: automatic
  privacy: {required: true, max_epsilon: 1, total_epsilon: 4}
networkPolicy:
  ingressNamespace: haproxy
  extraEgress:
    - to: [{ipBlock: {cidr: 192.0.2.10/32}}]
      ports: [{port: 5432}]
