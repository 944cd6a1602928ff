{{- include "fedspn.defaults" . -}}
{{ include "fedspn.certificate" (dict "root" . "role" "party" "values" .Values) }}
