{{- include "fedspn.defaults" . -}}
{{- if .Values.gateway.enabled }}
{{ include "fedspn.revocations" (dict "root" . "role" "gateway" "values" .Values.gateway) }}
{{- end }}
