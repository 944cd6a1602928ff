# A file on a volume, a load balancer, and the console.
member: north
image: {repository: registry.north.example/fedspn}
identity: {existingSecret: fedspn-party}
expose:
  sourceRanges: [198.51.100.0/24, 203.0.113.0/24]
data: {existingClaim: research-extracts}
datasets:
  heart: {file: heart.csv}
policy:
  trainers: [hub/*]
  privacy: {required: true, max_epsilon: 1, total_epsilon: 4}
console: {enabled: true, tokenSecret: fedspn-console}
