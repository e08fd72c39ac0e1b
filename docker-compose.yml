name: annservice

services:
  annservice:
    build: .
    image: annservice
    environment:
      ANNSERVICE_API_KEY: ${ANNSERVICE_API_KEY:?Set it to a secret, such as the output of openssl rand -hex 32}
      ANNSERVICE_READ_KEY: ${ANNSERVICE_READ_KEY:-}
    ports:
      - 127.0.0.1:8000:8000
    volumes:
      - data:/data
      - kernels:/cache
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    # Time for open requests and running jobs to finish.
    stop_grace_period: 2m

  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    secrets: [read_key]
    restart: unless-stopped

secrets:
  read_key:
    environment: ANNSERVICE_READ_KEY

volumes:
  data:
  kernels:
  prometheus:
