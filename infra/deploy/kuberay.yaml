# A Ray cluster with a CPU group and a GPU group, and the Prefect worker that drives it.
# It needs the KubeRay operator, and a Secret called gridmargin. See docs/cluster.md.
#   kubectl apply -f infra/deploy/kuberay.yaml
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: gridmargin
spec:
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
    template:
      spec:
        containers:
          - name: ray-head
            image: gridmargin:0.1.0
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
              envFrom:
                - secretRef: {name: gridmargin}
              resources:
                requests: {cpu: "8", memory: 16Gi}
                limits: {cpu: "8", memory: 16Gi}
    # Training goes here. Four small sub-models share a GPU, and each needs a CPU.
    - groupName: gpu
      replicas: 1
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
      containers:
        - name: prefect-worker
          image: gridmargin:0.1.0
          command:
            - bash
            - -c
            - >-
              ray start --address="$GRIDMARGIN_RAY_ADDRESS" --num-cpus=0
              --object-store-memory=268435456 --block &
              prefect worker start --pool gridmargin --type process &
              wait -n
          env:
            - {name: GRIDMARGIN_RAY_ADDRESS, value: "gridmargin-head-svc:6379"}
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
