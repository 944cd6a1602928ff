apiVersion: v2
name: fedspn-hub
description: The fedspn coordinator and gateway, which hold no shares
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.27.0-0"
