# `kubectl apply -k .` sets up the nightly run. cluster.yaml is applied by itself, if it is wanted.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - network-policy.yaml
  - storage.yaml
  - nightly.yaml
images:
  - {name: kubectl, newName: alpine/kubectl}
configMapGenerator:
  - name: mvdask-job
    files: [job.toml, job.yaml]
generatorOptions:
  # job.yaml names the map, and Kustomize does not edit it.
  disableNameSuffixHash: true
