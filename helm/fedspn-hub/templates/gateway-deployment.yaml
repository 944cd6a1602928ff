{{- include "fedspn.defaults" . -}}
{{- if .Values.gateway.enabled }}
{{- $config := include (print .Template.BasePath "/gateway-configmap.yaml") . }}
{{- $context := dict "root" . "role" "gateway" "values" .Values.gateway "config" $config }}
{{- with .Values.gateway.plaintextClientSecret }}
{{- $_ := set $context "mounts" (list (dict "name" "plaintext" "mountPath" "/etc/fedspn/plaintext" "readOnly" true)) }}
{{- $_ := set $context "volumes" (list (dict "name" "plaintext" "secret" (dict "secretName" . "defaultMode" 288))) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "fedspn.metadata" $context | nindent 2 }}
spec:
  {{- if not .Values.gateway.autoscaling.enabled }}
  replicas: {{ .Values.gateway.autoscaling.minReplicas }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "fedspn.selector" $context | nindent 6 }}
  template:
    {{- include "fedspn.pod" $context | nindent 4 }}
{{- end }}
