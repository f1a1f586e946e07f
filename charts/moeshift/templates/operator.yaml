{{- $name := include "moeshift.name" . }}
{{- $self := list . "operator" }}
{{- $nats := .Values.nats }}
{{- $redis := .Values.redis }}
{{- if eq $nats.bundled (not (empty $nats.external.url)) }}
{{- fail "choose one NATS: leave nats.bundled on, or turn it off and set nats.external.url" }}
{{- end }}
{{- if and $redis.bundled $redis.external.secret }}
{{- fail "choose one Redis: turn redis.bundled off to use redis.external.secret" }}
{{- end }}
{{- $config := dict
  "image" (dict "image" (include "moeshift.image" .) "imagePullPolicy" .Values.image.pullPolicy "pullSecrets" .Values.imagePullSecrets)
  "namespace" .Release.Namespace
  "watchNamespace" .Values.operator.watchNamespace
  "lease" (dict "name" (printf "%s-operator" $name) "seconds" .Values.operator.leaseSeconds)
  "redisUsers" (or $redis.bundled $redis.external.userPerService) }}
{{- if $nats.bundled }}
{{- $_ := set $config "natsConfigMap" (printf "%s-nats" $name) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "moeshift.metadata" $self | nindent 2 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels: {{- include "moeshift.selector" $self | nindent 6 }}
  template: {{- include "moeshift.pod" $self | nindent 4 }}
      serviceAccountName: {{ $name }}-operator
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "moeshift.selector" $self | nindent 14 }}
      containers:
        - name: operator
          image: {{ include "moeshift.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [operator]
          env:
            - name: MOESHIFT_CONFIG
              value: {{ toJson $config | quote }}
            - name: MOESHIFT_LOG_LEVEL
              value: {{ .Values.operator.logLevel }}
            - name: MOESHIFT_POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: MOESHIFT_SEED
              valueFrom: {secretKeyRef: {name: {{ include "moeshift.credentials" . | quote }}, key: seed}}
            - name: MOESHIFT_NATS_URL
              value: {{ $nats.external.url | default (printf "nats://%s-nats.%s.svc:4222" $name .Release.Namespace) | quote }}
            {{- if and (not $nats.bundled) $nats.external.secret }}
            {{- range $variable, $key := dict "SIGNING_KEY" "signing-key" "ACCOUNT" "account" "CREDENTIALS" "creds" "TOKEN" "token" "CA" "ca.crt" }}
            - name: MOESHIFT_NATS_{{ $variable }}
              valueFrom: {secretKeyRef: {name: {{ quote $nats.external.secret }}, key: {{ $key }}, optional: true}}
            {{- end }}
            {{- end }}
            {{- if $redis.bundled }}
            - name: REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: {{ include "moeshift.credentials" . | quote }}, key: redis-password}}
            - name: MOESHIFT_REDIS_URL
              value: redis://default:$(REDIS_PASSWORD)@{{ $name }}-redis.{{ .Release.Namespace }}.svc:6379
            {{- else if $redis.external.secret }}
            - name: MOESHIFT_REDIS_URL
              valueFrom: {secretKeyRef: {name: {{ quote $redis.external.secret }}, key: url}}
            - name: MOESHIFT_REDIS_CA
              valueFrom: {secretKeyRef: {name: {{ quote $redis.external.secret }}, key: ca.crt, optional: true}}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.operator.resources }}
          securityContext: {{- include "moeshift.restricted" . | nindent 12 }}
---
{{ include "moeshift.service" (list . "operator" "http" 8080) }}
{{- if gt (int .Values.operator.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "moeshift.metadata" $self | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "moeshift.selector" $self | nindent 6 }}
{{- end }}
