{{ include "fedspn.revocations" (dict "root" . "role" "gateway" "values" .Values.gateway) }}
