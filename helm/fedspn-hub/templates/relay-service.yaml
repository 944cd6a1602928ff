{{- include "fedspn.defaults" . -}}
{{- if .Values.relay.enabled }}
{{ include "fedspn.services" (dict "root" . "role" "relay" "values" .Values.relay) }}
{{- end }}
