{{- include "fedspn.defaults" . -}}
{{- if .Values.coordinator.enabled }}
{{ include "fedspn.certificate" (dict "root" . "role" "coordinator" "values" .Values.coordinator) }}
{{- end }}
