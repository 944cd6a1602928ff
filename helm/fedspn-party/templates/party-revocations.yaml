{{ include "fedspn.revocations" (dict "root" . "role" "party" "values" .Values) }}
