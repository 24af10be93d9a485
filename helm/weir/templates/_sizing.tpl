{{/* What the chart works out from config. */}}

{{/* The roles that have work, with spaces between them. */}}
{{- define "weir.workingRoles" -}}
{{- $config := .Values.config -}}
{{- $accumulates := dig "worker" "task_queues" "" $config -}}
{{- range $route := $config.routes -}}
{{- range default (list dict) $route.cases -}}
{{- $type := dig "workflow" "type" (dig "workflow" "type" "weir.Accumulator" $route) . -}}
{{- $delivery := .delivery | default $route.delivery | default "signal_with_start" -}}
{{- $accumulates = or $accumulates (and (eq $type "weir.Accumulator") (eq $delivery "signal_with_start")) -}}
{{- end -}}
{{- end -}}
{{- $roles := list (and $config.routes "bridge") (and $accumulates "worker") (and $config.mirrors "mirror") -}}
{{- required "config needs routes or mirrors: see ci/minimal-values.yaml" (compact $roles | join " ") -}}
{{- end -}}

{{/* The role of each Deployment, with spaces between them. */}}
{{- define "weir.deployedRoles" -}}
{{- get (dict "combined" "all" "split" (include "weir.workingRoles" .)) .Values.mode -}}
{{- end -}}

{{- define "weir.port" -}}
{{- $listen := dig "http" "listen" "" .Values.config -}}
{{- if not (regexMatch "^(0\\.0\\.0\\.0|\\[::\\]):[1-9][0-9]*$" $listen) -}}
{{- fail "config.http.listen must be 0.0.0.0:<port> or [::]:<port>, so that probes reach it" -}}
{{- end -}}
{{- regexFind "[0-9]+$" $listen -}}
{{- end -}}

{{/* Adds up text such as "1m 30s". It takes a dict of key, text, and units as pairs of a pattern and its worth. */}}
{{- define "weir.quantity" -}}
{{- $text := .text | toString | lower | replace "_" "" | nospace -}}
{{- $part := "[0-9.]+(e\\+[0-9]+)?[a-z]*" -}}
{{- if not (regexMatch (printf "^(%s)+$" $part) $text) -}}
{{- fail (printf "the chart sizes the pod from %s, so write it out: %v" .key .text) -}}
{{- end -}}
{{- $total := 0.0 -}}
{{- range $written := regexFindAll $part $text -1 -}}
{{- $unit := regexFind "[a-z]*$" $written -}}
{{- range $.units -}}
{{- if regexMatch (first .) $unit }}{{ $total = addf $total (mulf (trimSuffix $unit $written) (last .)) }}{{ end -}}
{{- end -}}
{{- end -}}
{{- ceil $total | int64 -}}
{{- end -}}

{{- define "weir.gracePeriod" -}}
{{- $units := list (list "^(ms|milli)" 0.001) (list "^s" 1) (list "^(m$|min)" 60) (list "^h" 3600) (list "^d" 86400) -}}
{{- $drain := include "weir.quantity" (dict "key" "config.drain" "text" (dig "drain" "10s" .Values.config) "units" $units) -}}
{{- $least := add $drain 20 -}}
{{- $grace := default $least .Values.terminationGracePeriodSeconds | int64 -}}
{{- if lt $grace $least }}{{ fail (printf "terminationGracePeriodSeconds must be at least %d, to cover config.drain" $least) }}{{ end -}}
{{- $grace -}}
{{- end -}}

{{/* It takes a dict of root and role. docs/deployment.md explains the figures. */}}
{{- define "weir.resources" -}}
{{- $values := .root.Values -}}
{{- with default $values.resources (dig .role "resources" "" $values.roles) -}}
{{- toYaml . -}}
{{- else -}}
{{- $units := list (list "^(b|$)" 0.00000095367431640625) (list "^k" 0.0009765625) (list "^m" 1) (list "^g" 1024) -}}
{{- $stores := not (empty (dig "temporal" "external_storage" "" $values.config)) -}}
{{- $buffer := include "weir.quantity" (dict "key" "config.buffer" "text" (dig "buffer" (ternary "256MiB" "64MiB" $stores) $values.config) "units" $units) -}}
{{- $worker := include "weir.quantity" (dict "key" "config.worker.memory" "text" (dig "worker" "memory" "768MiB" $values.config) "units" $units) -}}
{{- $needs := dict "bridge" (add $buffer 96 (mul 64 (len (default dict $values.config.routes)))) "worker" (add $worker 256) "mirror" 384 -}}
{{- if $stores -}}
{{- $needs = dict "bridge" (add $needs.bridge $buffer 256) "worker" (add $needs.worker 512) "mirror" (add $needs.mirror 256) -}}
{{- end -}}
{{- $memory := 0 -}}
{{- range splitList " " (ternary (include "weir.workingRoles" .root) .role (eq .role "all")) -}}
{{- $memory = add $memory (get $needs .) -}}
{{- end -}}
requests:
  cpu: 100m
  memory: {{ $memory }}Mi
limits:
  memory: {{ $memory }}Mi
{{- end -}}
{{- end -}}
