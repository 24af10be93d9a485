{{/* For a parent chart's pod: one entry of `containers`. Call it with .Subcharts.weir. */}}
{{- define "weir.sidecar" -}}
{{- include "weir.container" (dict "root" . "role" "all") -}}
{{- end -}}

{{/* The same for `initContainers`, on Kubernetes 1.29 or later. It starts before the application, and stops after it. */}}
{{- define "weir.nativeSidecar" -}}
{{ include "weir.sidecar" . }}
  restartPolicy: Always
  startupProbe:
    httpGet: {path: /healthz, port: weir-http}
    periodSeconds: 1
    failureThreshold: 60
{{- end -}}

{{- define "weir.checksum" -}}
{{- toYaml .Values.config | sha256sum -}}
{{- end -}}

{{- define "weir.volumes" -}}
- name: weir-config
  configMap:
    name: {{ include "weir.fullname" . }}
{{- range $server, $secret := .Values.secrets }}
{{- if $secret }}
- name: weir-{{ $server }}
  secret:
    secretName: {{ $secret | quote }}
{{- end }}
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* It takes a dict of root and role. */}}
{{- define "weir.container" -}}
{{ include "weir.containerBase" .root }}
  args: [run, --config, /etc/weir/config/weir.yaml{{ if ne .role "all" }}, --role, {{ .role }}{{ end }}]
  ports:
    - name: weir-http
      containerPort: {{ include "weir.port" .root }}
  # /healthz depends on neither Kafka nor Temporal: a restart would not bring them back.
  livenessProbe:
    httpGet: {path: /healthz, port: weir-http}
    timeoutSeconds: 5
  {{- /* An unready sidecar would take its whole pod out of service. */}}
  {{- if ne .root.Values.mode "sidecar" }}
  readinessProbe:
    httpGet: {path: /readyz, port: weir-http}
    periodSeconds: 5
  {{- end }}
  resources: {{- include "weir.resources" . | nindent 4 }}
{{- end -}}

{{- define "weir.containerBase" -}}
- name: weir
  image: {{ printf "%s:%s" .Values.image.repository (default .Chart.AppVersion .Values.image.tag) | quote }}
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  securityContext: {{- toYaml .Values.securityContext | nindent 4 }}
  env:
    - {name: WEIR_CONFIG, value: /etc/weir/config/weir.yaml}
    {{- with .Values.extraEnv }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- with .Values.extraEnvFrom }}
  envFrom: {{- toYaml . | nindent 4 }}
  {{- end }}
  volumeMounts:
    - {name: weir-config, mountPath: /etc/weir/config, readOnly: true}
    {{- range $server, $secret := .Values.secrets }}
    {{- if $secret }}
    - {name: weir-{{ $server }}, mountPath: /etc/weir/secrets/{{ $server }}, readOnly: true}
    {{- end }}
    {{- end }}
    {{- with .Values.extraVolumeMounts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end -}}

{{/* What the Deployments' pods and the test's have in common. */}}
{{- define "weir.podBase" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
volumes: {{- include "weir.volumes" . | nindent 2 }}
{{- with include "weir.serviceAccountName" . }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $.Values $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end -}}
