# From the repository's root: docker build -f deploy/Dockerfile -t minvar .
FROM python:3.11-slim AS build
ARG EXTRAS=notify
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY service service
COPY migrations migrations
RUN python -m venv /opt/minvar \
    && /opt/minvar/bin/pip install --no-cache-dir -c constraints.txt ".[${EXTRAS}]"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --home-dir /data --shell /usr/sbin/nologin minvar \
    && install -d -o minvar -g minvar /data /data/inbox /data/outbox
COPY --from=build /opt/minvar /opt/minvar
# Listening beyond loopback needs a token: see docs/operations.md.
ENV PATH=/opt/minvar/bin:$PATH \
    MINVAR_HOST=0.0.0.0 \
    MINVAR_LOG_FORMAT=json
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --start-period=30s CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz', timeout=5)"]
ENTRYPOINT ["minvar"]
CMD ["serve"]
