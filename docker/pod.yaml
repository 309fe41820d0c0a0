# pannier as a native sidecar (Kubernetes 1.29 or later): it is ready before the app starts, and is
# stopped after the app has ended. The app uses it in two ways; keep either or both.
apiVersion: v1
kind: Pod
metadata:
  name: app
  annotations:
    prometheus.io/scrape: "true"
    prometheus.io/port: "9128"
spec:
  # Shared: what the app takes to stop, then up to 25 s for pannier to drain.
  terminationGracePeriodSeconds: 60

  initContainers:
    - name: pannier
      image: registry.example.com/pannier:0.1.0
      # This is what makes an init container a sidecar.
      restartPolicy: Always
      env:
        # Only this pod may use the proxy. The admin port stays open, for probes and Prometheus.
        - name: PANNIER_PROXY__LISTEN
          value: 127.0.0.1:3128
        # The same as --backend: where requests that name no host go.
        - name: PANNIER_PROXY__BACKEND
          value: http://files:8080
        - name: PANNIER_CACHE__CAPACITY
          value: 1Gi
        - name: PANNIER_LOG__FORMAT
          value: json
      ports:
        - name: pannier-admin
          containerPort: 9128
      # The app starts once this has passed. There is no readiness probe, since a cache should not
      # take its pod out of service.
      startupProbe:
        httpGet:
          path: /readyz
          port: 9128
        periodSeconds: 1
        failureThreshold: 120
      livenessProbe:
        httpGet:
          path: /healthz
          port: 9128
        timeoutSeconds: 5
      resources:
        requests:
          cpu: 50m
          memory: 64Mi
        limits:
          memory: 128Mi
      securityContext:
        runAsNonRoot: true
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities:
          drop: [ALL]
        seccompProfile:
          type: RuntimeDefault
      volumeMounts:
        - name: pannier
          mountPath: /data

  containers:
    - name: app
      image: registry.example.com/app:1.0.0
      env:
        # As a forward proxy, for any host. Some clients read only one spelling.
        - name: HTTP_PROXY
          value: http://127.0.0.1:3128
        - name: http_proxy
          value: http://127.0.0.1:3128
        - name: NO_PROXY
          value: localhost,127.0.0.1
        - name: no_proxy
          value: localhost,127.0.0.1
        # In place of one backend: the app's own setting, which was http://files:8080.
        - name: FILES_URL
          value: http://127.0.0.1:3128

  volumes:
    - name: pannier
      # Above the capacity, because Kubernetes evicts a pod that passes this limit.
      emptyDir:
        sizeLimit: 1536Mi
