{{- include "fedspn.defaults" . -}}
{{- if .Values.gateway.enabled }}
{{- $context := dict "root" . "role" "gateway" }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "fedspn.metadata" $context | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "fedspn.selector" $context | nindent 6 }}
{{- end }}
