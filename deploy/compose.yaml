# minvar on PostgreSQL. It needs two secrets, from the environment or from deploy/.env:
#   POSTGRES_PASSWORD and OPERATOR_TOKEN, each from `openssl rand -hex 24`.
name: minvar

services:
  minvar:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      MINVAR_DATABASE_URL: postgresql://minvar:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres/minvar
      MINVAR_TOKENS__OPERATOR__SECRET: ${OPERATOR_TOKEN:?set OPERATOR_TOKEN}
      MINVAR_TOKENS__OPERATOR__ROLE: operator
      MINVAR_NOTIFY_URLS: ${NOTIFY_URLS:-}
    ports:
      - 127.0.0.1:8000:8000
    volumes:
      - files:/data
      - ./minvar.toml:/data/minvar.toml:ro
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped
    stop_grace_period: 20s
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true

  postgres:
    image: postgres:16
    environment:
      POSTGRES_USER: minvar
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, as the server that first sets the database up listens on a socket only.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, minvar]
      interval: 5s
      retries: 12
    restart: unless-stopped

volumes:
  files:
  database:
