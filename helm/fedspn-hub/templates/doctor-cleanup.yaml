{{- include "fedspn.defaults" . -}}
{{- if .Values.coordinator.enabled }}
{{ include "fedspn.testCleanup" . }}
{{- end }}
