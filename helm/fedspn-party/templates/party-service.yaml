{{ include "fedspn.services" (dict "root" . "role" "party" "values" .Values) }}
