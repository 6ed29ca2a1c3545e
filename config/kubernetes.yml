# A worker for tables in a cloud. docs/tasks/deploying.md has the steps.
apiVersion: v1
kind: ConfigMap
metadata:
  name: annals
data:
  annals.toml: |
    [service]
    listen = "0.0.0.0:9464"
    token = "${ANNALS_TOKEN}"
    poll = "10s"
    memory_limit = "2GiB"

    [defaults]
    location = "s3://lakehouse/tables/{table}"
    staging = "s3://lakehouse/staging/{table}"
    expect_every = "1d"

    [tables.customers]
    key = ["customer_id"]
    mode = "snapshot"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: annals
spec:
  replicas: 1
  # A rolling update would wait for readiness, which one faulty table withholds.
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: annals }
  template:
    metadata:
      labels: { app.kubernetes.io/name: annals }
    spec:
      # SIGTERM finishes the drops in hand. A kill after this long is safe too.
      terminationGracePeriodSeconds: 300
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: annals
          image: annals:0.1.0
          env:
            - { name: ANNALS_CONFIG, value: /etc/annals/annals.toml }
            - { name: ANNALS_LOG_FORMAT, value: json }
            - { name: TMPDIR, value: /spill }
          # ANNALS_TOKEN, and the cloud's keys.
          envFrom:
            - secretRef: { name: annals }
          ports:
            - { name: http, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          # The peak stays within 1.5 times memory_limit.
          resources:
            requests: { cpu: 500m, memory: 3Gi }
            limits: { cpu: "2", memory: 3Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/annals, readOnly: true }
            - { name: spill, mountPath: /spill }
      volumes:
        - name: config
          configMap: { name: annals }
        - name: spill
          emptyDir: { sizeLimit: 20Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: annals
spec:
  # The page and the metrics are needed most when a table has a fault.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: annals }
  ports:
    - { name: http, port: 9464, targetPort: http }
