# A SQL query, TLS passthrough on 443, and certificates from cert-manager.
member: river
image: {repository: registry.river.example/fedspn}
identity: {issuer: fedspn-root}
expose: {type: Passthrough, ingressClass: haproxy}
datasets:
  heart:
    sql: {query: SELECT * FROM heart, urlSecret: warehouse}
policy:
  approval: automatic
  privacy: {required: true, max_epsilon: 1, total_epsilon: 4}
networkPolicy:
  ingressNamespace: haproxy
  extraEgress:
    - to: [{ipBlock: {cidr: 192.0.2.10/32}}]
      ports: [{port: 5432}]
