{{ include "fedspn.networkPolicy" . }}
