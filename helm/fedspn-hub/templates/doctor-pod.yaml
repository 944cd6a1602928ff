{{- include "fedspn.defaults" . -}}
{{- if .Values.coordinator.enabled }}
{{ include "fedspn.testPod" (dict "root" . "role" "coordinator" "values" .Values.coordinator) }}
{{- end }}
