{{- include "fedspn.defaults" . -}}
{{- $taken := dict }}
{{- range $role := list "coordinator" "gateway" "relay" }}
{{- $context := dict "root" $ "role" $role "values" (get $.Values $role) }}
{{- if and $context.values.enabled (eq $context.values.expose.type "NodePort") }}
{{- $_ := set $context "port" (include "fedspn.address" $context | splitList ":" | last | int) }}
{{- $port := include "fedspn.nodePort" $context }}
{{- with get $taken $port }}{{ fail (printf "the %s and the %s both ask for node port %s" . $role $port) }}{{ end }}
{{- $_ := set $taken $port $role }}
{{- end }}
{{- end }}
{{- if .Values.gateway.enabled }}
{{ include "fedspn.services" (dict "root" . "role" "gateway" "values" .Values.gateway) }}
{{- end }}
