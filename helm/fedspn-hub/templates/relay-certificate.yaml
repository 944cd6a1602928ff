{{- include "fedspn.defaults" . -}}
{{- if .Values.relay.enabled }}
{{ include "fedspn.certificate" (dict "root" . "role" "relay" "values" .Values.relay) }}
{{- end }}
