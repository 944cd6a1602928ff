{{- include "fedspn.defaults" . -}}
{{ include "fedspn.networkPolicy" . }}
