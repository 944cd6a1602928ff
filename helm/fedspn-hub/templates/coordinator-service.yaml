{{- include "fedspn.defaults" . -}}
{{- if .Values.coordinator.enabled }}
{{ include "fedspn.services" (dict "root" . "role" "coordinator" "values" .Values.coordinator) }}
{{- end }}
