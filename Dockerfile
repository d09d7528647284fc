# One image for every service: `serve NAME` runs one, and `up` runs all. See docs/guides/cluster.md.
ARG PYTHON_IMAGE=python:3.11-slim-bookworm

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

FROM ${PYTHON_IMAGE}
RUN apt-get update && apt-get install --yes --no-install-recommends xorriso \
    && rm -r /var/lib/apt/lists
RUN useradd --uid 10001 --no-create-home dimsehub && install -d -o dimsehub /data /blobs
COPY --from=build /opt/dimsehub /opt/dimsehub
# Loopback inside a container reaches nobody. Off it, only the callers under [peers] are taken.
ENV PATH=/opt/dimsehub/bin:$PATH \
    DIMSEHUB_DATA=/data \
    DIMSEHUB_DICOM__HOST=0.0.0.0 \
    DIMSEHUB_HTTP__HOST=0.0.0.0
USER 10001
EXPOSE 11112 2575 8080
# Not urllib, which would follow the proxy variables that Docker hands to containers.
HEALTHCHECK --interval=10s --timeout=5s --start-period=90s \
    CMD ["python", "-ISc", "import http.client as h; c = h.HTTPConnection('localhost:8080'); c.request('GET', '/readyz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["dimsehub"]
CMD ["up"]
