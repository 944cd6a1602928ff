{{- include "fedspn.defaults" . -}}
{{ include "fedspn.services" (dict "root" . "role" "party" "values" .Values) }}
