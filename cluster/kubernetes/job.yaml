# One run of job.toml, on a cluster that the operator starts for it and removes afterwards.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: mvdask-nightly
  labels:
    app.kubernetes.io/name: mvdask
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: job
          image: mvdask:0.3.0
          args: [mvdask, run, /config/job.toml]
          env:
            # The operator starts this pod without waiting for the scheduler's.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          envFrom:
            - secretRef: {name: mvdask-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: mvdask-data}
        - name: config
          configMap: {name: mvdask-job}
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: mvdask:0.3.0
              # It listens on the pod's network, which network-policy.yaml closes to other pods.
              args: [dask, scheduler, --host, 0.0.0.0, --dashboard-address, ":8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          # Never NodePort or LoadBalancer: a scheduler runs any code that it is sent.
          type: ClusterIP
          selector:
            dask.org/cluster-name: mvdask-nightly
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: {fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
          containers:
            - name: worker
              image: mvdask:0.3.0
              # For a GPU, start with `dask, cuda, worker`, and add `nvidia.com/gpu: 1` to the limits.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GB,
                     --dashboard-address, "127.0.0.1:0"]
              envFrom:
                - secretRef: {name: mvdask-storage, optional: true}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: mvdask-data}
