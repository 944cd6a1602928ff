{{- if .Values.gateway.enabled }}
{{ include "fedspn.services" (dict "root" . "role" "gateway" "values" .Values.gateway) }}
{{- end }}
