{{- include "fedspn.defaults" . -}}
{{ include "fedspn.testPod" (dict "root" . "role" "party" "values" .Values) }}
