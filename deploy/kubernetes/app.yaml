# Stands for your application: it counts in an expiring field, through the sidecar.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: app
    spec:
      automountServiceAccountToken: false
      containers:
        - name: app
          image: redis:7.4
          command: [redis-cli, -h, 127.0.0.1, -p, "6380", -r, "-1", -i, "5", EXHINCRBY, visits, $(POD), "1", EX, "60"]
          env:
            - name: POD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            # A client signs in as it would to Redis. It never inherits the proxy's credentials.
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef:
                  name: redis
                  key: password
          securityContext:
            runAsNonRoot: true
            runAsUser: 999
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
