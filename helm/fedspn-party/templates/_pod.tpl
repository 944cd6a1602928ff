{{/* `make charts` copies this from helm/shared. Templates take (dict "root" $ "role" ROLE "values" VALUES). */}}

{{- define "fedspn.name" -}}
{{ .root.Release.Name | trunc 38 | trimSuffix "-" }}-{{ .role }}
{{- end }}

{{- define "fedspn.selector" -}}
app.kubernetes.io/name: fedspn
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .role }}
{{- end }}

{{- define "fedspn.labels" -}}
{{ include "fedspn.selector" . }}
app.kubernetes.io/version: {{ .root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .root.Release.Service }}
helm.sh/chart: {{ .root.Chart.Name }}-{{ .root.Chart.Version }}
{{- end }}

{{- define "fedspn.metadata" -}}
name: {{ include "fedspn.name" . }}{{ .suffix | default "" }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- include "fedspn.labels" . | nindent 2 }}
{{- end }}

{{/* This service's entry on the roster, as YAML. */}}
{{- define "fedspn.endpoint" -}}
{{- $found := dict }}
{{- $member := required "set member to this institution's name on the roster" .root.Values.member }}
{{- $roster := required "pass the roster: --set-file roster=roster.yaml" .root.Values.roster }}
{{- range (fromYaml $roster).members }}
{{- if eq (toString .name) $member }}{{ $found = dig "services" $.role dict . }}{{ end }}
{{- end }}
{{- if and $roster (not $found) }}{{ fail (printf "on the roster, %q runs no %s" $member .role) }}{{ end }}
{{- toYaml $found }}
{{- end }}

{{/* Where others reach it. A member may run several relays, each as a release of its own. */}}
{{- define "fedspn.address" -}}
{{- $endpoint := include "fedspn.endpoint" . | fromYaml }}
{{- $address := .values.address | default $endpoint.address | default ":7400" }}
{{- if and .values.address (not (has $address (append ($endpoint.spares | default list) $endpoint.address))) }}
{{- fail (printf "%s is not an address of this relay on the roster" $address) }}
{{- end }}
{{- $address }}
{{- end }}

{{/* The release's own services are reached inside the cluster, past sourceRanges and ingresses. */}}
{{- define "fedspn.routing" -}}
{{- $routes := dict }}
{{- range $role := list "coordinator" "gateway" "relay" }}
{{- $values := get $.root.Values $role | default dict }}
{{- if $values.enabled }}
{{- $context := dict "root" $.root "role" $role "values" $values }}
{{- $address := include "fedspn.address" $context }}
{{- $_ := set $routes $address (printf "%s:%s" (include "fedspn.name" $context) (splitList ":" $address | last)) }}
{{- end }}
{{- end -}}
routes: {{ toJson $routes }}
{{- if .root.Values.proxyCA }}
proxy_ca: proxy-ca.pem
{{- end }}
{{- end }}

{{- define "fedspn.identitySecret" -}}
{{- $identity := .values.identity }}
{{- if and $identity.existingSecret $identity.issuer }}
{{- fail (printf "%s: set identity.existingSecret or identity.issuer, not both" .role) }}
{{- else if $identity.issuer }}{{ include "fedspn.name" . }}-tls
{{- else }}{{ required (printf "%s: set identity.existingSecret or identity.issuer" .role) $identity.existingSecret }}
{{- end }}
{{- end }}

{{- define "fedspn.settings" -}}
roster: /etc/fedspn/config/roster.yaml
identity: /etc/fedspn/identity
revocations: /etc/fedspn/revocations
listen: "[::]:7400"
metrics_listen: "[::]:9400"
{{ include "fedspn.routing" . }}
{{- with .values.settings }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "fedspn.podBasics" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  {{- if .root.Values.podSecurity.fixedUser }}
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  {{- end }}
  {{- with .root.Values.podSecurity.supplementalGroups }}
  supplementalGroups: {{ toJson . }}
  {{- end }}
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
{{- with .root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- range $key := list "nodeSelector" "tolerations" "affinity" }}
{{- with get $.root.Values $key }}
{{ $key }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{- define "fedspn.containerBasics" -}}
{{- $image := .root.Values.image -}}
image: "{{ required "set image.repository to where you pushed the image" $image.repository }}:{{ $image.tag | default .root.Chart.AppVersion }}"
imagePullPolicy: {{ $image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
env:
  - {name: NUMBA_CACHE_DIR, value: /tmp/kernels}
  - {name: OPENBLAS_NUM_THREADS, value: "1"}
  {{- with .env }}{{ toYaml . | nindent 2 }}{{ end }}
  {{- with .root.Values.env }}{{ toYaml . | nindent 2 }}{{ end }}
{{- with .root.Values.envFrom }}
envFrom:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{- define "fedspn.mounts" -}}
- {name: config, mountPath: /etc/fedspn/config, readOnly: true}
- {name: identity, mountPath: /etc/fedspn/identity, readOnly: true}
- {name: revocations, mountPath: /etc/fedspn/revocations, readOnly: true}
- {name: scratch, mountPath: /tmp}
{{- end }}

{{- define "fedspn.volumes" -}}
- name: config
  configMap:
    name: {{ include "fedspn.name" . }}
- name: identity
  secret:
    secretName: {{ include "fedspn.identitySecret" . | quote }}
    defaultMode: 288 # 0440
- name: revocations
  configMap:
    name: {{ include "fedspn.name" . }}-revocations
- name: scratch
  emptyDir:
    sizeLimit: 256Mi
{{- end }}

{{/* Also takes "config" (the ConfigMap's text), "idle", and lists of "initContainers" and more "mounts", "volumes" and "sidecars". */}}
{{- define "fedspn.pod" -}}
{{- /* Services follow the roster while they run, unless their own member's entry changes. */}}
{{- $data := omit (fromYaml .config).data "roster.yaml" }}
{{- range (fromYaml .root.Values.roster).members }}
{{- if eq (toString .name) $.root.Values.member }}{{ $_ := set $data "member" . }}{{ end }}
{{- end -}}
metadata:
  labels:
    {{- include "fedspn.labels" . | nindent 4 }}
  annotations:
    checksum/config: {{ toJson $data | sha256sum }}
spec:
  {{- include "fedspn.podBasics" . | nindent 2 }}
  terminationGracePeriodSeconds: {{ if .idle }}1{{ else }}{{ add (dig "drain_seconds" 20 .values.settings) 15 }}{{ end }}
  {{- with .initContainers }}
  initContainers:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  containers:
    - name: {{ .role }}
      {{- include "fedspn.containerBasics" . | nindent 6 }}
      {{- if .idle }}
      command: [sleep, infinity]
      {{- else }}
      command: [fedspn, serve, {{ .role }}, --config, /etc/fedspn/config/service.yaml]
      ports:
        - {name: grpc, containerPort: 7400}
        - {name: metrics, containerPort: 9400}
        {{- if eq .role "relay" }}
        - {name: plain, containerPort: 7480}
        {{- end }}
      startupProbe:
        httpGet: {path: /readyz, port: metrics}
        periodSeconds: 2
        failureThreshold: 90
      readinessProbe:
        httpGet: {path: /readyz, port: metrics}
        timeoutSeconds: 5
      livenessProbe:
        httpGet: {path: /healthz, port: metrics}
        timeoutSeconds: 5
        failureThreshold: 6
      {{- end }}
      resources:
        {{- toYaml .values.resources | nindent 8 }}
      volumeMounts:
        {{- include "fedspn.mounts" . | nindent 8 }}
        {{- with .mounts }}{{ toYaml . | nindent 8 }}{{ end }}
    {{- if and .sidecars (not .idle) }}{{ toYaml .sidecars | nindent 4 }}{{ end }}
  volumes:
    {{- include "fedspn.volumes" . | nindent 4 }}
    {{- with .volumes }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}

{{/* fsGroup does not reach a hostPath volume, whose folder belongs to root. */}}
{{- define "fedspn.chown" -}}
{{- if not .root.Values.podSecurity.fixedUser }}{{ fail "persistence.chown needs podSecurity.fixedUser" }}{{ end }}
{{- $container := pick (include "fedspn.containerBasics" . | fromYaml) "image" "imagePullPolicy" "securityContext" }}
{{- $_ := set $container.securityContext "runAsUser" 0 }}
{{- $_ := set $container.securityContext "runAsNonRoot" false }}
{{- $_ := set $container.securityContext.capabilities "add" (list "CHOWN") -}}
name: chown
{{ toYaml $container }}
command: [chown, "10001:10001", /var/lib/fedspn]
resources:
  limits: {cpu: 50m, memory: 32Mi}
volumeMounts:
  - {name: state, mountPath: /var/lib/fedspn}
{{- end }}

{{- define "fedspn.statefulSet" -}}
{{- $_ := set . "idle" .root.Values.maintenance }}
{{- if .values.persistence.chown }}
{{- $_ := set . "initContainers" (list (include "fedspn.chown" . | fromYaml)) }}
{{- end }}
{{- $state := dict "name" "state" "mountPath" "/var/lib/fedspn" }}
{{- $_ := set . "mounts" (append (.mounts | default list) $state) }}
{{- /* These two fields cannot change, so an upgrade keeps what is there. */}}
{{- $there := (lookup "apps/v1" "StatefulSet" .root.Release.Namespace (include "fedspn.name" .)).spec | default dict }}
{{- $claim := $there.volumeClaimTemplates | default (list dict) | first -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "fedspn.metadata" . | nindent 2 }}
spec:
  replicas: 1
  podManagementPolicy: {{ $there.podManagementPolicy | default .root.Values.podManagementPolicy }}
  serviceName: {{ include "fedspn.name" . }}-metrics
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  selector:
    matchLabels:
      {{- include "fedspn.selector" . | nindent 6 }}
  template:
    {{- include "fedspn.pod" . | nindent 4 }}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .values.persistence.storageClass }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests:
            storage: {{ dig "spec" "resources" "requests" "storage" .values.persistence.size $claim | quote }}
{{- end }}

{{/* The doctor presents the service's own certificate. */}}
{{- define "fedspn.testPod" -}}
{{- $test := dict "root" .root "role" "doctor" -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "fedspn.metadata" $test | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "fedspn.podBasics" . | nindent 2 }}
  containers:
    - name: doctor
      {{- /* A new roster takes a while to reach running pods. An older image ignores the variable. */}}
      {{- $wait := dict "name" "FEDSPN_ROSTER_WAIT" "value" "120" }}
      {{- include "fedspn.containerBasics" (dict "root" .root "env" (list $wait)) | nindent 6 }}
      command: [fedspn, doctor, --profile, /etc/fedspn/config/profile.yaml]
      resources:
        {{- toYaml .root.Values.test.resources | nindent 8 }}
      volumeMounts:
        {{- include "fedspn.mounts" . | nindent 8 }}
  volumes:
    {{- include "fedspn.volumes" . | nindent 4 }}
{{- end }}

{{/*
Helm leaves a test's pod behind, and one that deletes itself has no log for `helm test --logs`. So an
uninstall runs this pod of the same name, which takes its place and is deleted when it ends.
*/}}
{{- define "fedspn.testCleanup" -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "fedspn.metadata" (dict "root" . "role" "doctor") | nindent 2 }}
  annotations:
    helm.sh/hook: post-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
spec:
  restartPolicy: Never
  activeDeadlineSeconds: 60
  {{- include "fedspn.podBasics" (dict "root" .) | nindent 2 }}
  containers:
    - name: cleanup
      {{- $basics := include "fedspn.containerBasics" (dict "root" .) | fromYaml }}
      {{- pick $basics "image" "imagePullPolicy" "securityContext" | toYaml | nindent 6 }}
      command: ["true"]
      resources:
        {{- toYaml .Values.test.resources | nindent 8 }}
{{- end }}
