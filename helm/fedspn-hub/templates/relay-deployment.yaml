{{- include "fedspn.defaults" . -}}
{{- if .Values.relay.enabled }}
{{- $config := include (print .Template.BasePath "/relay-configmap.yaml") . }}
{{- $context := dict "root" . "role" "relay" "values" .Values.relay "config" $config }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "fedspn.metadata" $context | nindent 2 }}
spec:
  # A caller and the party that it calls must meet in one process. A spare has its own address.
  replicas: 1
  selector:
    matchLabels:
      {{- include "fedspn.selector" $context | nindent 6 }}
  template:
    {{- include "fedspn.pod" $context | nindent 4 }}
{{- end }}
