{{- include "fedspn.defaults" . -}}
{{- if .Values.coordinator.enabled }}
{{ include "fedspn.revocations" (dict "root" . "role" "coordinator" "values" .Values.coordinator) }}
{{- end }}
