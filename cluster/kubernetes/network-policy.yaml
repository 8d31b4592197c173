# A scheduler runs any code that it is sent, so only our own pods and the operator may reach these.
# The cluster's network plugin must enforce policies, or this does nothing.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mvdask
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: mvdask
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: mvdask
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
