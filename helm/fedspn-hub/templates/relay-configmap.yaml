{{- include "fedspn.defaults" . -}}
{{- if .Values.relay.enabled }}
{{- $own := ternary (dict "plain_listen" "[::]:7480") dict (eq .Values.relay.expose.type "Ingress") }}
{{ include "fedspn.configMap" (dict "root" . "role" "relay" "values" .Values.relay "own" $own) }}
{{- end }}
