FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/dimsehub
WORKDIR /src
COPY requirements/run.txt .
RUN /opt/dimsehub/bin/pip install --no-cache-dir --requirement run.txt
COPY pyproject.toml README.md LICENSE ./
COPY shared shared
COPY services services
COPY tools tools
RUN /opt/dimsehub/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim-bookworm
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
EXPOSE 11112 8080
HEALTHCHECK --interval=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/readyz')"]
ENTRYPOINT ["dimsehub"]
CMD ["up"]
