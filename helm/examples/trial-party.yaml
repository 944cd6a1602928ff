# Add to a party's values, for a trial on one small node.
resources:
  requests: {cpu: 100m, memory: 512Mi}
