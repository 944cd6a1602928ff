{{/* What surrounds each service. Both charts link to this file. */}}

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
  {{- toYaml (merge (dict "roster.yaml" .root.Values.roster) (.files | default dict)) | nindent 2 }}
{{- end }}

{{/* Apart from the config, as services read it while they run and need no roll-out. */}}
{{- define "fedspn.revocations" -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "fedspn.metadata" (merge (dict "suffix" "-revocations") .) | nindent 2 }}
{{- with .root.Values.revocations }}
data:
  {{- range $member, $list := . }}
  {{ $member }}.crl: {{ $list | quote }}
  {{- end }}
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
  dnsNames: [{{ $endpoint.server_name | default (printf "%s.fedspn.internal" .role) | quote }}]
  usages: [digital signature, server auth, client auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  duration: 2160h
{{- end }}
{{- end }}

{{/* Metrics have a Service of their own, so that no load balancer exposes them. */}}
{{- define "fedspn.services" -}}
{{- $expose := .values.expose }}
{{- $endpoint := include "fedspn.endpoint" . | fromYaml }}
{{- $port := $endpoint.address | default ":7400" | splitList ":" | last | int }}
{{- $balanced := eq $expose.type "LoadBalancer" -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "fedspn.metadata" . | nindent 2 }}
  {{- if and $expose.annotations (ne $expose.type "Passthrough") }}
  annotations:
    {{- toYaml $expose.annotations | nindent 4 }}
  {{- end }}
spec:
  type: {{ ternary "LoadBalancer" "ClusterIP" $balanced }}
  {{- if $balanced }}
  externalTrafficPolicy: Local
  {{- with $expose.sourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  {{- else if $expose.sourceRanges }}
  {{- fail "expose.sourceRanges needs expose.type LoadBalancer" }}
  {{- end }}
  ports:
    - {name: tls, port: {{ $port }}, targetPort: grpc}
  selector:
    {{- include "fedspn.selector" . | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "fedspn.metadata" (merge (dict "suffix" "-metrics") .) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  ports:
    - {name: metrics, port: 9400, targetPort: metrics}
  selector:
    {{- include "fedspn.selector" . | nindent 4 }}
{{- if eq $expose.type "Passthrough" }}
{{- if or (ne $port 443) (not $endpoint.server_name) }}
{{- fail "Passthrough needs port 443 on the roster, and a card made with --passthrough" }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "fedspn.metadata" . | nindent 2 }}
  annotations:
    {{- $passthrough := dict "nginx.ingress.kubernetes.io/ssl-passthrough" "true" "haproxy.org/ssl-passthrough" "true" }}
    {{- toYaml (merge (dict) $expose.annotations $passthrough) | nindent 4 }}
spec:
  {{- with $expose.ingressClass }}
  ingressClassName: {{ . | quote }}
  {{- end }}
  rules:
    - host: {{ $endpoint.server_name | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "fedspn.name" . }}, port: {name: tls}}
{{- end }}
{{- end }}

{{/* One policy for all of a release's pods. Outward, only DNS and the roster's ports are open. */}}
{{- define "fedspn.networkPolicy" -}}
{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $ports := list "7400" }}
{{- range (fromYaml .Values.roster).members }}
{{- range .services }}{{ $ports = append $ports (splitList ":" .address | last) }}{{ end }}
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
    - ports: [{port: 7400}]
      {{- with $policy.from }}
      from: {{ toJson . }}
      {{- end }}
    - ports: [{port: 9400}]
      from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: {{ $policy.monitoringNamespace | quote }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports:
        {{- range uniq $ports }}
        - port: {{ . }}
        {{- end }}
      {{- with $policy.to }}
      to: {{ toJson . }}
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
  {{- .Files.Get "files/alerts.yaml" | replace "docs/operations.md" $monitoring.operationsPage | nindent 2 }}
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
