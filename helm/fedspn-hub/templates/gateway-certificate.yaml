{{- include "fedspn.defaults" . -}}
{{- if .Values.gateway.enabled }}
{{ include "fedspn.certificate" (dict "root" . "role" "gateway" "values" .Values.gateway) }}
{{- end }}
