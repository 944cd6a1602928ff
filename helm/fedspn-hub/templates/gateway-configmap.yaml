{{- include "fedspn.defaults" . -}}
{{- if .Values.gateway.enabled }}
{{- $context := dict "root" . "role" "gateway" "values" .Values.gateway }}
{{- if .Values.gateway.plaintextClientSecret }}
{{- $profile := dict "roster" "roster.yaml" "identity" "../plaintext" "gateway" .Values.member "gateway_address" "127.0.0.1:7400" }}
{{- $_ := set $context "files" (dict "plaintext.yaml" (toYaml $profile)) }}
{{- $_ := set $context "own" (dict "plaintext_profile" "plaintext.yaml") }}
{{- end }}
{{ include "fedspn.configMap" $context }}
{{- end }}
