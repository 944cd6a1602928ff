# Add to either chart's values, in a cluster that has kube-prometheus-stack under that release name.
monitoring:
  serviceMonitor: true
  prometheusRule: true
  dashboards: true
  labels: {release: kube-prometheus-stack}
