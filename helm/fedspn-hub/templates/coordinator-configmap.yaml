{{- include "fedspn.defaults" . -}}
{{- if .Values.coordinator.enabled }}
{{- $own := dict "state" "/var/lib/fedspn" }}
{{ include "fedspn.configMap" (dict "root" . "role" "coordinator" "values" .Values.coordinator "own" $own) }}
{{- end }}
