{{ include "fedspn.testPod" (dict "root" . "role" "party" "values" .Values) }}
