{{- $volume := include "burstline.storeVolume" . | fromYaml -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: burstline
  {{- include "burstline.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "burstline.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "burstline.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: burstline
      {{- $pod := include "burstline.pod" . | fromYaml }}
      {{- /* The image's user must be able to write to a new volume. OpenShift assigns a group itself. */}}
      {{- if and $volume (not (.Capabilities.APIVersions.Has "security.openshift.io/v1")) }}
      {{- $_ := merge $pod.securityContext (dict "fsGroup" 65532) }}
      {{- end }}
      {{- toYaml $pod | nindent 6 }}
      {{- include "burstline.priority" . | nindent 6 }}
      {{- $replicas := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" (include "burstline.selector" . | fromYaml)) }}
      {{- $affinity := .Values.affinity | default dict | deepCopy }}
      {{- if eq ($volume.accessMode | default "") "ReadWriteOnce" }}
      {{- /* Such a volume is on one node at a time, and whichever replica leads needs it. */}}
      {{- $_ := merge $affinity (dict "podAffinity" (dict "requiredDuringSchedulingIgnoredDuringExecution" (list $replicas))) }}
      {{- end }}
      {{- $apart := dict "preferredDuringSchedulingIgnoredDuringExecution" (list (dict "weight" 100 "podAffinityTerm" $replicas)) }}
      affinity:
        {{- $affinity | default (dict "podAntiAffinity" $apart) | toYaml | nindent 8 }}
      {{- with $volume }}
      volumes:
        - {name: store, persistentVolumeClaim: {claimName: {{ .existingClaim | default "burstline-store" | quote }}}}
      {{- end }}
      containers:
        - name: burstline
          {{- include "burstline.container" . | nindent 10 }}
          resources: {{ toJson .Values.resources }}
          args:
            - run
            - --listen=:8080
            - --algorithm={{ .Values.algorithm }}
            - --risk={{ .Values.risk }}
            - --api-qps={{ int .Values.apiQps }}
            - --log-format={{ .Values.logFormat }}
            {{- with .Values.providers }}
            - --providers={{ join "," . }}
            {{- end }}
            - {{ printf "--launcher-image=%s" (.Values.launcherImage | default (include "burstline.image" .)) | quote }}
            {{- with .Values.launcherArchitectures }}
            - --launcher-architectures={{ join "," . }}
            {{- end }}
            {{- if not .Values.plainJobs }}
            - --plain-jobs=false
            {{- end }}
            {{- if not (include "burstline.hasRuns" .) }}
            - --runs=false
            {{- end }}
            {{- with .Values.ownNodes }}
            - {{ printf "--own-nodes=%s" . | quote }}
            {{- end }}
            {{- if not (kindIs "invalid" .Values.maxRentPerHour) }}
            - --max-rent-per-hour={{ .Values.maxRentPerHour }}
            {{- end }}
            {{- with .Values.store }}
            - {{ printf "--store=%s" . | quote }}
            - {{ printf "--keep-logs=%s" ($.Values.keepLogs | default "30d") | quote }}
            {{- end }}
            - --store-listen=:8081
            - --store-service=burstline-store:http
          {{- with $volume }}
          volumeMounts:
            - {name: store, mountPath: {{ .path | quote }}}
          {{- end }}
          ports:
            - {name: metrics, containerPort: 8080}
            - {name: store, containerPort: 8081}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 3
            timeoutSeconds: 3
---
apiVersion: v1
kind: Service
metadata:
  name: burstline
  {{- include "burstline.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "burstline.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 8080, targetPort: metrics}
---
# `burstline drain` and the keeper write here too. It goes with the install, so that the next one does not start drained.
apiVersion: v1
kind: ConfigMap
metadata:
  name: burstline-control
  {{- include "burstline.metadata" . | nindent 2 }}
  {{- include "burstline.early" . | nindent 2 }}
# These reach a controller even if its pods cannot be replaced. Both keys stay, or Helm 3 would remove all the data.
data:
  capsWanted: {{ include "burstline.capsDigest" . | quote }}
  maxRentPerHour: {{ .Values.maxRentPerHour | quote | default (quote "") }}
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: burstline
  {{- include "burstline.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "burstline.selector" . | nindent 6 }}
{{- end }}
