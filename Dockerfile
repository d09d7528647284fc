# One image for all services. The command `serve NAME` runs one service, and `up` runs all of them.
# See docs/guides/cluster.md.
ARG PYTHON_IMAGE=python:3.11-slim-bookworm

# npm fetches the viewer, and does not become part of the image. The argument names a mirror.
FROM ${PYTHON_IMAGE} AS ohif
ARG NPM_CONFIG_REGISTRY
RUN apt-get update && apt-get install --yes --no-install-recommends npm
WORKDIR /ohif
RUN NODE_EXTRA_CA_CERTS=/etc/ssl/certs/ca-certificates.crt npm pack @ohif/app@3.13.2

FROM ${PYTHON_IMAGE} AS build
WORKDIR /src
COPY requirements requirements
RUN python -m venv /opt/dimsehub \
    && /opt/dimsehub/bin/pip install --no-cache-dir --no-deps --requirement requirements/run.txt \
    && python -m venv /opt/build \
    && /opt/build/bin/pip install --no-cache-dir --constraint requirements/dev.txt hatchling
COPY pyproject.toml README.md LICENSE ./
COPY shared shared
COPY services services
COPY tools tools
RUN /opt/build/bin/hatchling build --target wheel \
    && /opt/dimsehub/bin/pip install --no-cache-dir --no-deps dist/*.whl \
    && /opt/dimsehub/bin/pip check
COPY --from=ohif /ohif /ohif
RUN DIMSEHUB_OHIF__FOLDER=/opt/dimsehub/ohif /opt/dimsehub/bin/dimsehub ohif install --tarball /ohif/*.tgz

FROM ${PYTHON_IMAGE}
RUN apt-get update && apt-get install --yes --no-install-recommends xorriso \
    && rm -r /var/lib/apt/lists
RUN useradd --uid 10001 --no-create-home dimsehub && install -d -o dimsehub /data /blobs
COPY --from=build /opt/dimsehub /opt/dimsehub
# The hub listens on all addresses, because nobody can reach a container's loopback address.
# It then accepts only the callers under [peers].
ENV PATH=/opt/dimsehub/bin:$PATH \
    DIMSEHUB_DATA=/data \
    DIMSEHUB_OHIF__FOLDER=/opt/dimsehub/ohif \
    DIMSEHUB_DICOM__HOST=0.0.0.0 \
    DIMSEHUB_HTTP__HOST=0.0.0.0
USER 10001
EXPOSE 11112 2575 8080
# The check avoids urllib, which would use the proxy variables that Docker passes to containers.
HEALTHCHECK --interval=10s --timeout=5s --start-period=90s \
    CMD ["python", "-ISc", "import http.client as h; c = h.HTTPConnection('localhost:8080'); c.request('GET', '/readyz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["dimsehub"]
CMD ["up"]
