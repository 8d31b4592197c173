# Submits job.yaml each weekday night, and fails if its run does.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: mvdask-nightly
spec:
  schedule: "30 22 * * 1-5"
  timeZone: America/New_York
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 1
      template:
        spec:
          serviceAccountName: mvdask-submitter
          restartPolicy: Never
          # Any image with kubectl 1.31 or later will do; kustomization.yaml names it.
          initContainers:
            - name: remove-the-last
              image: kubectl
              command: [kubectl, delete, daskjob/mvdask-nightly, --ignore-not-found,
                        --cascade=foreground]
            - name: submit
              image: kubectl
              command: [kubectl, create, --filename=/config/job.yaml]
              volumeMounts:
                - {name: config, mountPath: /config}
            - name: wait
              image: kubectl
              command: [kubectl, wait, daskjob/mvdask-nightly, "--for=jsonpath={.status.endTime}",
                        --timeout=6h]
          containers:
            - name: check
              image: kubectl
              command: [kubectl, wait, daskjob/mvdask-nightly,
                        "--for=jsonpath={.status.jobStatus}=Successful", --timeout=10s]
          volumes:
            - name: config
              configMap: {name: mvdask-job}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: mvdask-submitter
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: mvdask-submitter
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, delete, get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: mvdask-submitter
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: mvdask-submitter
subjects:
  - {kind: ServiceAccount, name: mvdask-submitter}
