apiVersion: v2
name: fedspn-party
description: One site's fedspn party, which reads its table and holds its shares
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.27.0-0"
