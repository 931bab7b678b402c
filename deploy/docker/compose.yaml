# A cluster and an S3 server on one machine, for trying things out. The keys are examples.
name: dask-rom

x-keys: &keys
  AWS_ACCESS_KEY_ID: example-key
  AWS_SECRET_ACCESS_KEY: example-secret

x-dask-rom: &dask-rom
  image: dask-rom:local
  pull_policy: never
  init: true
  environment:
    <<: *keys
    AWS_ENDPOINT_URL: http://s3:8333

services:
  s3:
    image: chrislusf/seaweedfs:4.48
    environment: *keys
    command:
      - server
      - -dir=/data
      - -ip=s3
      - -master.telemetry=false
      - -master.volumeSizeLimitMB=1024
      - -volume.max=100
      - -s3
      - -s3.port=8333
      - -s3.port.iceberg=0
      - -s3.port.lance=0
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["objects:/data"]

  bucket:
    <<: *dask-rom
    command:
      - python
      - -c
      - |
        import time, s3fs
        s3 = s3fs.S3FileSystem()
        for _ in range(10):
            try:
                s3.makedirs("runs", exist_ok=True)
                break
            except Exception as error:
                print("Waiting for S3:", error)
                time.sleep(2)
        else:
            raise SystemExit(1)
    depends_on: [s3]

  scheduler:
    <<: *dask-rom
    environment: {}  # it opens no store
    command: [dask, scheduler, --host=scheduler, --port=8786, "--dashboard-address=127.0.0.1:0"]

  worker:
    <<: *dask-rom
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=1
      - --memory-limit=2GB
      - --dashboard-address=127.0.0.1:0
    deploy: {replicas: 2}
    depends_on: [scheduler]

  job:
    <<: *dask-rom
    command: [dask-rom, run, demo, --out, "s3://runs/demo", --scheduler, "tcp://scheduler:8786"]
    depends_on:
      bucket: {condition: service_completed_successfully}
      worker: {condition: service_started}

volumes:
  objects:
