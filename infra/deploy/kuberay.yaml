# A Ray cluster with a CPU group and a GPU group, the Prefect worker, and the service.
# It needs the KubeRay operator, and a Secret called gridmargin. See docs/cluster.md.
#   kubectl apply -f infra/deploy/kuberay.yaml
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: gridmargin
spec:
  enableInTreeAutoscaling: true
  autoscalerOptions:
    idleTimeoutSeconds: 300
    # Ray's dashboard, and its other ports, answer only to this token.
    env: &ray-token
      - {name: RAY_AUTH_MODE, value: token}
      - name: RAY_AUTH_TOKEN
        valueFrom:
          secretKeyRef: {name: gridmargin, key: RAY_AUTH_TOKEN}
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
    template:
      spec:
        containers:
          - name: ray-head
            image: gridmargin:0.1.0
            env: *ray-token
            envFrom:
              - secretRef: {name: gridmargin}
            resources:
              requests: {cpu: "1", memory: 4Gi}
              limits: {cpu: "1", memory: 4Gi}
  workerGroupSpecs:
    # Scenarios take every CPU of the cluster.
    - groupName: cpu
      replicas: 4
      minReplicas: 1
      maxReplicas: 16
      rayStartParams: {}
      template:
        spec:
          containers:
            - name: ray-worker
              image: gridmargin:0.1.0
              env: *ray-token
              envFrom:
                - secretRef: {name: gridmargin}
              resources:
                requests: {cpu: "8", memory: 16Gi}
                limits: {cpu: "8", memory: 16Gi}
    # Training goes here, when a run asks. Four small sub-models share a GPU, and each needs a CPU.
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 4
      rayStartParams: {}
      template:
        spec:
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray-worker
              image: gridmargin:0.1.0-gpu
              env: *ray-token
              envFrom:
                - secretRef: {name: gridmargin}
              resources:
                requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
---
# A flow must run on a node of the cluster, so this pod joins it, with no CPU to offer.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gridmargin-prefect-worker
spec:
  replicas: 1
  selector:
    matchLabels: {app: gridmargin-prefect-worker}
  template:
    metadata:
      labels: {app: gridmargin-prefect-worker}
    spec:
      terminationGracePeriodSeconds: 90
      containers:
        - name: prefect-worker
          image: gridmargin:0.1.0
          command:
            - worker-with-ray
            - --address=$(GRIDMARGIN_RAY_ADDRESS)
            - --num-cpus=0
            - --object-store-memory=268435456
          env:
            - {name: GRIDMARGIN_RAY_ADDRESS, value: "gridmargin-head-svc:6379"}
            - {name: GRIDMARGIN_GPU_WAIT_MINUTES, value: "10"}
            - {name: RAY_AUTH_MODE, value: token}
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: gridmargin, key: RAY_AUTH_TOKEN}
          envFrom:
            - secretRef: {name: gridmargin}
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}
          volumeMounts:
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        - name: shared-memory
          emptyDir: {medium: Memory}
---
# One replica, since the operator's page shows the states that its own process was sent.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gridmargin-serve
spec:
  replicas: 1
  selector:
    matchLabels: {app: gridmargin-serve}
  template:
    metadata:
      labels: {app: gridmargin-serve}
    spec:
      containers:
        - name: serve
          image: gridmargin:0.1.0
          command: [gridmargin, serve, --host, 0.0.0.0]
          envFrom:
            - secretRef: {name: gridmargin}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 4Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: gridmargin-serve
spec:
  selector: {app: gridmargin-serve}
  ports:
    - {name: http, port: 8000, targetPort: http}
