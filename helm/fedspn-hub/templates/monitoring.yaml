{{ include "fedspn.monitoring" . }}
