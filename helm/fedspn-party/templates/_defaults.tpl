{{/* `make charts` copies this from helm/shared, and values.yaml to files/defaults.yaml. */}}

{{/*
`helm upgrade --reuse-values` puts the installed chart's defaults in place of this one's, so newer
values are missing. Every template that reads a value first calls this, which adds them.
*/}}
{{- define "fedspn.defaults" -}}
{{- include "fedspn.addMissing" (list .Values (.Files.Get "files/defaults.yaml" | fromYaml)) }}
{{- end }}

{{/* `merge` would overwrite false, and bring back a request or a limit that was set to null. */}}
{{- define "fedspn.addMissing" -}}
{{- $values := first . }}
{{- range $key, $default := last . }}
{{- if not (hasKey $values $key) }}
{{- if ne $key "resources" }}{{ $_ := set $values $key $default }}{{ end }}
{{- else if and (kindIs "map" $default) (kindIs "map" (get $values $key)) (ne $key "resources") }}
{{- include "fedspn.addMissing" (list (get $values $key) $default) }}
{{- end }}
{{- end }}
{{- end }}
