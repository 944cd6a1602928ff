{{/* It listens on the pod's loopback: for `kubectl port-forward`, or a sign-on proxy beside it. */}}
{{- define "fedspn.console" -}}
{{- $console := .root.Values.console -}}
name: console
{{ include "fedspn.containerBasics" . }}
command:
  - fedspn
  - site
  - console
  - --config=/etc/fedspn/config/service.yaml
  - --token-file=/etc/fedspn/console/token
  - --port=7480
  - --no-browser
  {{- with $console.publicUrl }}
  - --public-url={{ . }}
  {{- end }}
  {{- with $console.userHeader }}
  - --user-header={{ . }}
  {{- end }}
resources:
  {{- toYaml $console.resources | nindent 2 }}
volumeMounts:
  {{- include "fedspn.mounts" . | nindent 2 }}
  - {name: state, mountPath: /var/lib/fedspn}
  - {name: console, mountPath: /etc/fedspn/console, readOnly: true}
  {{- with .mounts }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}
