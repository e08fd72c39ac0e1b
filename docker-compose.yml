name: annservice

x-annservice: &annservice
  image: annservice
  volumes:
    - data:/data
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

# Dask runs any code that it is sent, so it has a network of its own and publishes no port.
x-dask: &dask
  <<: *annservice
  pull_policy: never
  profiles: [cluster]
  networks: [dask]
  entrypoint: [dask]
  healthcheck: {disable: true}

services:
  annservice:
    <<: *annservice
    # The only build, which Dask's services use too. Several builds of one image would race for its name.
    build: .
    environment:
      ANNSERVICE_API_KEY: ${ANNSERVICE_API_KEY:?Set it to a secret, such as the output of openssl rand -hex 32}
      ANNSERVICE_READ_KEY: ${ANNSERVICE_READ_KEY:-}
      # With the cluster profile, set this to tcp://scheduler:8786.
      ANNSERVICE_SCHEDULER: ${ANNSERVICE_SCHEDULER:-}
      ANNSERVICE_COPIES: ${ANNSERVICE_COPIES:-}
    ports:
      - 127.0.0.1:8000:8000
    networks: [default, dask]
    # Time for open requests and running jobs to finish.
    stop_grace_period: 2m

  scheduler:
    <<: *dask
    command: scheduler --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0

  worker:
    <<: *dask
    command: worker tcp://scheduler:8786 --no-nanny --memory-limit 0 --no-dashboard --dashboard-address 127.0.0.1:0
    deploy: {replicas: 2}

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

networks:
  dask:
    internal: true

secrets:
  read_key:
    environment: ANNSERVICE_READ_KEY

volumes:
  data:
  prometheus:
