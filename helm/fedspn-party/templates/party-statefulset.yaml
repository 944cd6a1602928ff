{{- include "fedspn.defaults" . -}}
{{- $mounts := list }}
{{- $volumes := list }}
{{- with .Values.data.existingClaim }}
{{- $mounts = append $mounts (dict "name" "data" "mountPath" "/data" "readOnly" true) }}
{{- $volumes = append $volumes (dict "name" "data" "persistentVolumeClaim" (dict "claimName" . "readOnly" true)) }}
{{- end }}
{{- range $name, $given := .Values.datasets }}
{{- with $given.sql }}
{{- $volume := printf "sql-%s" $name }}
{{- $mounts = append $mounts (dict "name" $volume "mountPath" (printf "/etc/fedspn/sql/%s" $name) "readOnly" true) }}
{{- $volumes = append $volumes (dict "name" $volume "secret" (dict "secretName" .urlSecret "defaultMode" 288)) }}
{{- end }}
{{- end }}
{{- with .Values.notifySecret }}
{{- $mounts = append $mounts (dict "name" "notify" "mountPath" "/etc/fedspn/notify" "readOnly" true) }}
{{- $volumes = append $volumes (dict "name" "notify" "secret" (dict "secretName" . "defaultMode" 288)) }}
{{- end }}
{{- $sidecars := list }}
{{- if .Values.console.enabled }}
{{- $secret := required "the console needs console.tokenSecret" .Values.console.tokenSecret }}
{{- $volumes = concat (append $volumes (dict "name" "console" "secret" (dict "secretName" $secret "defaultMode" 288))) .Values.console.volumes }}
{{- $sidecars = prepend .Values.console.sidecars (include "fedspn.console" (dict "root" . "mounts" $mounts) | fromYaml) }}
{{- end }}
{{- $config := include (print .Template.BasePath "/party-configmap.yaml") . }}
{{ include "fedspn.statefulSet" (dict "root" . "role" "party" "values" .Values "config" $config "mounts" $mounts "volumes" $volumes "sidecars" $sidecars) }}
