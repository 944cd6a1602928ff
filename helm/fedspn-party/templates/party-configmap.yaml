{{- include "fedspn.defaults" . -}}
{{- $datasets := dict }}
{{- $files := dict }}
{{- range $name, $given := .Values.datasets }}
{{- $schema := printf "schema-%s.yaml" $name }}
{{- $_ := set $files $schema (required (printf "pass --set-file datasets.%s.schema=FILE" $name) $given.schema) }}
{{- $entry := set (pick $given "sheet" "encoding" "invalid" "columns" "require_privacy" "mapping" "row_by_row") "schema" $schema }}
{{- if $given.sql }}
{{- $sql := set (pick $given.sql "query") "url_file" (printf "/etc/fedspn/sql/%s/url" $name) }}
{{- with $given.sql.omop }}
{{- $_ := set $files (printf "omop-%s.yaml" $name) . }}
{{- $_ := set $sql "omop" (printf "omop-%s.yaml" $name) }}
{{- end }}
{{- $_ := set $entry "sql" $sql }}
{{- else }}
{{- $_ := required "a data set with a file needs data.existingClaim" $.Values.data.existingClaim }}
{{- $_ := set $entry "file" (printf "/data/%s" $given.file) }}
{{- end }}
{{- $_ := set $datasets $name $entry }}
{{- end }}
{{- $own := dict "state" "/var/lib/fedspn" "datasets" $datasets "policy" .Values.policy "notify" .Values.notify }}
{{ include "fedspn.configMap" (dict "root" . "role" "party" "values" .Values "files" $files "own" $own) }}
