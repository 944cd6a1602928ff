{{- include "fedspn.defaults" . -}}
{{- if .Values.relay.enabled }}
{{ include "fedspn.revocations" (dict "root" . "role" "relay" "values" .Values.relay) }}
{{- end }}
