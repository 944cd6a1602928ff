{{- include "fedspn.defaults" . -}}
{{ include "fedspn.testCleanup" . }}
