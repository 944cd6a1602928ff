apiVersion: 1
providers:
  - {name: fedspn, type: file, options: {path: /dashboards}}
