FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY annservice annservice
ARG EXTRAS=formats,cluster,embed
RUN python -m venv /opt/annservice && /opt/annservice/bin/pip install --no-cache-dir ".[$EXTRAS]"

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home annservice && install -d -o annservice -g annservice /data /cache
COPY --from=build /opt/annservice /opt/annservice
# optimize makes a temporary copy of a catalog, which under Compose would lie in memory if it went to /tmp.
ENV PATH=/opt/annservice/bin:$PATH \
    ANNSERVICE_HOST=0.0.0.0 \
    ANNSERVICE_PORT=8000 \
    ANNSERVICE_DATA=/data \
    ANNSERVICE_CACHE_DIR=/cache \
    HF_HOME=/data/huggingface \
    SQLITE_TMPDIR=/data
USER 10001
# For the CPU that builds the image, and for a baseline that nearly all others can run.
# /cache is no volume, because an old one would hide the kernels of a new image.
RUN python -m annservice.kernels
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=5m \
    CMD ["python", "-c", "import http.client, os; p = os.environ['ANNSERVICE_PORT']; c = http.client.HTTPConnection('127.0.0.1', int(p) if p.isdigit() else 8000); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["annservice"]
CMD ["serve"]
