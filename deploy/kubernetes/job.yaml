# The operator starts a cluster, runs the study on it, and removes the cluster when the run ends.
# It sets DASK_SCHEDULER_ADDRESS in the job and the workers, and DASK_WORKER_NAME in the workers.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dask-rom
spec:
  job:
    spec:
      restartPolicy: Never  # else a mistake in the study keeps the cluster up for ever
      containers:
        - name: job
          image: &image dask-rom:local
          args:
            - dask-rom
            - run
            - demo
            - --out
            - s3://runs/demo
            - --scheduler
            - $(DASK_SCHEDULER_ADDRESS)
          envFrom: &credentials
            - secretRef: {name: dask-rom-s3}
          resources: &resources
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext: &unprivileged
            runAsNonRoot: true
            allowPrivilegeEscalation: false
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=1
                - --memory-limit=2GB
                - --dashboard-address=127.0.0.1:0
              envFrom: *credentials
              resources: *resources
              securityContext: *unprivileged
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --port=8786, "--dashboard-address=:8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources: *resources
              securityContext: *unprivileged
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dask-rom
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
