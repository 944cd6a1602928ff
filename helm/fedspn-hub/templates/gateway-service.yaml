{{ include "fedspn.services" (dict "root" . "role" "gateway" "values" .Values.gateway) }}
