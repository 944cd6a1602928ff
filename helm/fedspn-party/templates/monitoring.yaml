{{- include "fedspn.defaults" . -}}
{{ include "fedspn.monitoring" . }}
