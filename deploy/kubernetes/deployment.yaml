apiVersion: apps/v1
kind: Deployment
metadata:
  name: proxserve
spec:
  # The autoscaler sets the number of replicas.
  selector:
    matchLabels:
      app.kubernetes.io/name: proxserve
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: proxserve
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9000"
    spec:
      # Service links would set PROXSERVE_PORT to "tcp://...", which stops the start.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # The drain, then the time limit, then ten seconds to send the last replies.
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: proxserve
      containers:
        - name: proxserve
          image: proxserve
          ports:
            - name: http
              containerPort: 8000
            - name: metrics
              containerPort: 9000
          env:
            # Time for every proxy to learn that the pod is going.
            - name: PROXSERVE_DRAIN_SECONDS
              value: "10"
            # A scrape that follows the annotations has no key. The Service leaves this port out.
            - name: PROXSERVE_METRICS_PORT
              value: "9000"
            - name: PROXSERVE_STORE_BYTES
              value: 8GiB
            # A Postgres in which the pods share jobs. Without it, a job is known to one pod only.
            - name: PROXSERVE_DATABASE_URL
              valueFrom:
                secretKeyRef:
                  name: proxserve-database
                  key: url
                  optional: true
          envFrom:
            - secretRef:
                name: proxserve # holds PROXSERVE_API_KEYS, if you want keys
                optional: true
          # The limits size the workers and their memory caps.
          resources:
            requests:
              cpu: "2"
              memory: 4Gi
            limits:
              cpu: "2"
              memory: 4Gi
          startupProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 10
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: store
              mountPath: /var/cache/proxserve
      volumes:
        - name: store
          persistentVolumeClaim:
            claimName: proxserve-store
