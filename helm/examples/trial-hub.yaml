# Add to the hub's values, for a trial on one small node that has no metrics-server.
gateway:
  autoscaling: {enabled: false, minReplicas: 1}
  resources:
    requests: {cpu: 100m}
relay:
  resources:
    requests: {cpu: 100m}
