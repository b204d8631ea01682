# One run, on a cluster that ends with it. Needs KubeRay 1.6 or later; see ../README.md.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: switchray-study
spec:
  # The head's disk ends with the job, so --out must be a URL.
  entrypoint: switchray submit /study/experiment.yaml --address auto --out s3://BUCKET/study
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  # A retry would build a new cluster for a typo or one failed fit too. Applying this again resumes.
  backoffLimit: 0
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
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
              volumeMounts:
                - {name: study, mountPath: /study, readOnly: true}
              resources:
                requests: {cpu: "2", memory: 6Gi}
                limits: {cpu: "2", memory: 6Gi}
          volumes:
            - name: study
              configMap: {name: switchray-study}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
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
