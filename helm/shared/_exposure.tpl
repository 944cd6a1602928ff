{{/* How a service is reached. `make charts` copies this from helm/shared. */}}

{{/* Metrics have a Service of their own, so that no load balancer exposes them. */}}
{{- define "fedspn.services" -}}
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
{{- $address := include "fedspn.address" . }}
{{- if ne $address "relay" }}
{{- $expose := .values.expose }}
{{- $port := splitList ":" $address | last | int }}
{{- $routed := has $expose.type (list "Passthrough" "TLSRoute" "Ingress") }}
{{- if and $expose.sourceRanges (ne $expose.type "LoadBalancer") }}
{{- fail "expose.sourceRanges needs expose.type LoadBalancer" }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "fedspn.metadata" . | nindent 2 }}
  {{- if and $expose.annotations (not $routed) }}
  annotations:
    {{- toYaml $expose.annotations | nindent 4 }}
  {{- end }}
spec:
  type: {{ ternary "ClusterIP" $expose.type $routed }}
  {{- if has .role (list "party" "coordinator") }}
  {{- /* With a full disk it is not ready, but must still take withdrawals and cancellations. */}}
  publishNotReadyAddresses: true
  {{- end }}
  {{- if eq $expose.type "LoadBalancer" }}
  externalTrafficPolicy: Local
  {{- with $expose.sourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  {{- end }}
  ports:
    - name: tls
      port: {{ $port }}
      targetPort: grpc
      {{- if eq $expose.type "NodePort" }}
      nodePort: {{ include "fedspn.nodePort" (merge (dict "port" $port) .) }}
      {{- end }}
    {{- if eq $expose.type "Ingress" }}
    - {name: plain, port: 7480, targetPort: plain}
    {{- end }}
  selector:
    {{- include "fedspn.selector" . | nindent 4 }}
{{- if $routed }}
{{- $host := (include "fedspn.endpoint" . | fromYaml).server_name }}
{{- if eq .role "relay" }}{{ $host = splitList ":" $address | first }}{{ end }}
{{- $context := merge (dict "host" $host "port" $port) . }}
---
{{ include (ternary "fedspn.tlsRoute" "fedspn.ingress" (eq $expose.type "TLSRoute")) $context }}
{{- end }}
{{- end }}
{{- end }}

{{/* A port that the cluster refuses would leave the release half installed. */}}
{{- define "fedspn.nodePort" -}}
{{- $given := int .values.expose.nodePort }}
{{- $fits := or $given (and (ge .port 30000) (le .port 32767)) }}
{{- range (lookup "v1" "Service" .root.Release.Namespace (include "fedspn.name" .)).spec | default dict | dig "ports" list }}
{{- if eq (int .nodePort) $.port }}{{ $fits = true }}{{ end }}
{{- end }}
{{- if not $fits }}
{{- fail (printf "%s: node ports are from 30000 to 32767, and the roster has %d. Put such a port on the card with `fedspn identity edit`, or set expose.nodePort and forward %d to it" .role .port .port) }}
{{- end }}
{{- $given | default .port }}
{{- end }}

{{/* Only the relay's TLS may end at the ingress. */}}
{{- define "fedspn.ingress" -}}
{{- $expose := .values.expose }}
{{- $ends := eq $expose.type "Ingress" }}
{{- if or (ne .port 443) (not .host) }}
{{- fail (printf "%s needs port 443 on the roster, and a card made with --passthrough" $expose.type) }}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "fedspn.metadata" . | nindent 2 }}
  annotations:
    {{- $passthrough := dict "nginx.ingress.kubernetes.io/ssl-passthrough" "true" "haproxy.org/ssl-passthrough" "true" }}
    {{- toYaml (merge (dict) $expose.annotations (ternary dict $passthrough $ends)) | nindent 4 }}
spec:
  {{- with $expose.ingressClass }}
  ingressClassName: {{ . | quote }}
  {{- end }}
  {{- if $ends }}
  tls:
    - hosts: [{{ .host | quote }}]
      secretName: {{ required "expose.type Ingress needs expose.tlsSecret" $expose.tlsSecret | quote }}
  {{- end }}
  rules:
    - host: {{ .host | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "fedspn.name" . }}, port: {name: {{ ternary "plain" "tls" $ends }}}}
{{- end }}

{{- define "fedspn.tlsRoute" -}}
{{- $expose := .values.expose }}
{{- if not (and .host $expose.parentRefs) }}
{{- fail "TLSRoute needs expose.parentRefs, and a card made with --passthrough" }}
{{- end }}
{{- $stable := .root.Capabilities.APIVersions.Has "gateway.networking.k8s.io/v1/TLSRoute" -}}
apiVersion: gateway.networking.k8s.io/{{ ternary "v1" "v1alpha2" $stable }}
kind: TLSRoute
metadata:
  {{- include "fedspn.metadata" . | nindent 2 }}
  {{- with $expose.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  parentRefs: {{ toJson $expose.parentRefs }}
  hostnames: [{{ .host | quote }}]
  rules:
    - backendRefs: [{name: {{ include "fedspn.name" . }}, port: {{ .port }}}]
{{- end }}
