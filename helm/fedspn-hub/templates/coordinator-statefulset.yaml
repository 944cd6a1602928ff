{{- include "fedspn.defaults" . -}}
{{- if .Values.coordinator.enabled }}
{{- $config := include (print .Template.BasePath "/coordinator-configmap.yaml") . }}
{{ include "fedspn.statefulSet" (dict "root" . "role" "coordinator" "values" .Values.coordinator "config" $config) }}
{{- end }}
