# From the project's root: docker build -f deploy/docker/Dockerfile -t dask-rom:local .
FROM python:3.12-slim

WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY dask_rom dask_rom
RUN pip install --no-cache-dir ".[s3,formats]" && useradd --create-home --uid 1000 rom

# A number, so that Kubernetes can check runAsNonRoot.
USER 1000
WORKDIR /home/rom
CMD ["dask-rom", "--help"]
