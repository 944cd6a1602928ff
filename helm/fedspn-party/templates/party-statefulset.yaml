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
{{- $config := include (print .Template.BasePath "/party-configmap.yaml") . }}
{{ include "fedspn.statefulSet" (dict "root" . "role" "party" "values" .Values "config" $config "mounts" $mounts "volumes" $volumes) }}
