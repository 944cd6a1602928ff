{{- include "fedspn.defaults" . -}}
{{ include "fedspn.revocations" (dict "root" . "role" "party" "values" .Values) }}
