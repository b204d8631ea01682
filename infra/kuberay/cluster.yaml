# A long-lived cluster that grows with the work. Needs KubeRay 1.6 or later; see ../README.md.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: switchray
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token  # KubeRay keeps a random token in a Secret with the cluster's name
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2  # v1 ignores labels
  headGroupSpec:
    serviceType: ClusterIP
    rayStartParams:
      num-cpus: "0"  # the head is left to the run's driver
    template:
      spec:
        securityContext: {runAsNonRoot: true}
        containers:
          - name: head
            image: switchray:cpu
            envFrom:
              - secretRef: {name: switchray-storage}
            resources:
              requests: {cpu: "2", memory: 6Gi}
              limits: {cpu: "2", memory: 6Gi}
  workerGroupSpecs:
    - groupName: cpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 16
      rayStartParams: {}
      template:
        spec:
          securityContext: {runAsNonRoot: true}
          containers:
            - name: worker
              image: switchray:cpu
              envFrom:
                - secretRef: {name: switchray-storage}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 4
      labels:
        switchray-reserved: gpu  # or a run without GPUs would rent these once `cpu` is full
      rayStartParams: {}
      template:
        spec:
          securityContext: {runAsNonRoot: true}
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: worker
              image: switchray:cuda
              envFrom:
                - secretRef: {name: switchray-storage}
              resources:
                requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
