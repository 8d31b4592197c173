# Every pod reads the store here. With the store, records and outputs on S3, remove it and its mounts.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mvdask-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
