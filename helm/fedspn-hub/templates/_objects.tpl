{{/* What surrounds each service. `make charts` copies this from helm/shared. */}}

{{/* Also takes "files", a dict of more entries, and "own", more settings. */}}
{{- define "fedspn.configMap" -}}
{{- $_ := include "fedspn.endpoint" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "fedspn.metadata" . | nindent 2 }}
data:
  service.yaml: |
    {{- include "fedspn.settings" . | nindent 4 }}
    {{- with .own }}{{ toYaml . | nindent 4 }}{{ end }}
  profile.yaml: |
    roster: roster.yaml
    identity: ../identity
    {{- include "fedspn.routing" . | nindent 4 }}
  {{- with .root.Values.proxyCA }}
  proxy-ca.pem: {{ . | quote }}
  {{- end }}
  {{- toYaml (merge (dict "roster.yaml" .root.Values.roster) (.files | default dict)) | nindent 2 }}
{{- end }}

{{/* Services read it while they run. An upgrade that is not given a list keeps the one there. */}}
{{- define "fedspn.revocations" -}}
{{- $name := printf "%s-revocations" (include "fedspn.name" .) }}
{{- $lists := dict }}
{{- $members := dict }}
{{- range (fromYaml .root.Values.roster).members }}{{ $_ := set $members (printf "%v.crl" .name) true }}{{ end }}
{{- range $file, $list := (lookup "v1" "ConfigMap" .root.Release.Namespace $name).data }}
{{- if hasKey $members $file }}{{ $_ := set $lists $file $list }}{{ end }}
{{- end }}
{{- range $member, $list := .root.Values.revocations }}{{ $_ := set $lists (printf "%s.crl" $member) $list }}{{ end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "fedspn.metadata" (merge (dict "suffix" "-revocations") .) | nindent 2 }}
{{- with $lists }}
data:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{- define "fedspn.certificate" -}}
{{- if .values.identity.issuer }}
{{- $endpoint := include "fedspn.endpoint" . | fromYaml -}}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "fedspn.metadata" . | nindent 2 }}
spec:
  secretName: {{ include "fedspn.identitySecret" . }}
  issuerRef: {name: {{ .values.identity.issuer | quote }}, kind: Issuer}
  uris: ["urn:fedspn:{{ urlquery .root.Values.member | replace "+" "%20" }}:{{ .role }}"]
  {{- $host := include "fedspn.address" . | splitList ":" | first }}
  dnsNames: [{{ ternary $host ($endpoint.server_name | default (printf "%s.fedspn.internal" .role)) (eq .role "relay") | quote }}]
  usages: [digital signature, server auth, client auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  duration: 2160h
{{- end }}
{{- end }}

{{/* One policy for all of a release's pods. Outward, only DNS and the roster's ports are open. */}}
{{- define "fedspn.networkPolicy" -}}
{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $relayed := and .Values.expose (eq (include "fedspn.address" (dict "root" . "role" "party" "values" .Values)) "relay") }}
{{- $ports := ternary list (list "7400") (not (not $relayed)) }}
{{- range (fromYaml .Values.roster).members }}
{{- range $role, $endpoint := .services }}
{{- if or (not $relayed) (eq $role "relay") }}
{{- range without (append ($endpoint.spares | default list) $endpoint.address) "relay" }}
{{- $ports = append $ports (splitList ":" . | last) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- $own := dict "podSelector" (dict "matchLabels" (dict "app.kubernetes.io/name" "fedspn" "app.kubernetes.io/instance" .Release.Name)) }}
{{- $near := list $own }}
{{- with $policy.ingressNamespace }}
{{- $near = append $near (dict "namespaceSelector" (dict "matchLabels" (dict "kubernetes.io/metadata.name" .))) }}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "fedspn.metadata" (dict "root" . "role" "network") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: fedspn
      app.kubernetes.io/instance: {{ .Release.Name | quote }}
  policyTypes: [Ingress, Egress]
  ingress:
    {{- if not $relayed }}
    - ports: [{port: 7400}{{ if eq (dig "relay" "expose" "type" "" .Values.AsMap) "Ingress" }}, {port: 7480}{{ end }}]
      {{- with $policy.from }}
      from: {{ toJson (concat . $near) }}
      {{- end }}
    {{- end }}
    - ports: [{port: 9400}]
      from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: {{ $policy.monitoringNamespace | quote }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}, {port: 5353, protocol: UDP}, {port: 5353, protocol: TCP}]
    - ports:
        {{- range uniq $ports }}
        - port: {{ . }}
        {{- end }}
      {{- with $policy.to }}
      to: {{ toJson (append . $own) }}
      {{- end }}
    {{- /* A policy sees the pod's port, and not the Service's, if the relay is in this cluster. */}}
    {{- $inCluster := list }}
    {{- range $policy.to }}{{ if not .ipBlock }}{{ $inCluster = append $inCluster . }}{{ end }}{{ end }}
    {{- if not $policy.to }}
    {{- $relay := dict "matchLabels" (dict "app.kubernetes.io/name" "fedspn" "app.kubernetes.io/component" "relay") }}
    {{- $inCluster = list (dict "namespaceSelector" dict "podSelector" $relay) }}
    {{- end }}
    {{- if and $relayed $inCluster }}
    - ports: [{port: 7400}]
      to: {{ toJson $inCluster }}
    {{- end }}
    {{- with $policy.extraEgress }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
{{- end }}

{{- define "fedspn.monitoring" -}}
{{- $monitoring := .Values.monitoring }}
{{- $context := dict "root" . "role" "monitoring" }}
{{- $metadata := include "fedspn.metadata" $context | fromYaml }}
{{- $_ := merge $metadata.labels $monitoring.labels }}
{{- if $monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: fedspn
      app.kubernetes.io/instance: {{ .Release.Name | quote }}
  endpoints:
    - port: metrics
      relabelings:
        - {targetLabel: job, replacement: fedspn}
        - {targetLabel: site, replacement: {{ .Values.member | quote }}}
        - {targetLabel: role, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]}
{{- end }}
{{- if $monitoring.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | replace "docs/operations.md" $monitoring.operationsPage | trim | nindent 2 }}
        {{- range $role := list "party" "coordinator" "gateway" "relay" }}
        {{- if ternary (hasKey $.Values "datasets") (dig $role "enabled" false $.Values.AsMap) (eq $role "party") }}
        - alert: FedspnServiceMissing
          expr: absent(up{job="fedspn", site={{ $.Values.member | quote }}, role="{{ $role }}"})
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: {{ printf "The %s of %s has no pod that has started." $role $.Values.member | quote }}
            runbook_url: {{ $monitoring.operationsPage }}#a-service-is-down
        {{- end }}
        {{- end }}
{{- end }}
{{- if $monitoring.dashboards }}
{{- $_ := set $metadata.labels "grafana_dashboard" "1" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- toYaml $metadata | nindent 2 }}
data:
  {{- (.Files.Glob "files/dashboards/*.json").AsConfig | nindent 2 }}
{{- end }}
{{- end }}
