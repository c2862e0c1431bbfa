# A Ray cluster, and one run on it. docs/clusters.md has the details.
#
#   export RAY_AUTH_TOKEN=$(openssl rand -hex 32) FEDVR_USER=$(id -u):$(id -g)
#   docker compose up --build --scale clients=2 --exit-code-from job
#
# No port is published. fedvr_server.node starts a Ray node without the dashboard process, which
# would ask cloud metadata addresses who hosts it.

x-node: &node
  build: .
  init: true
  # Ray keeps its object store in shared memory, of which Docker gives 64 MB by default.
  shm_size: ${FEDVR_SHM:-2gb}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a secret, such as the output of openssl rand -hex 32}
    RAY_USAGE_STATS_ENABLED: "0"

x-healthcheck: &healthcheck
  test: [CMD, python, -m, fedvr_server.node, --check, "server:6379"]
  interval: 10s
  timeout: 20s
  retries: 3
  start_period: 30s

services:
  # Ray's head. Its CPU is for the server actor.
  server:
    <<: *node
    command: [python, -m, fedvr_server.node, --head, "server:6379", --cpus, "1"]
    healthcheck: *healthcheck

  # Workers, with a client actor for each CPU.
  clients:
    <<: *node
    command: [python, -m, fedvr_server.node, --join, "server:6379", --cpus, "${FEDVR_CPUS:-1}"]
    healthcheck: *healthcheck
    restart: on-failure
    depends_on:
      server: {condition: service_healthy}

  # Runs one scenario, and writes a new folder under runs/ in the mounted folder.
  job:
    <<: *node
    command: [fedvr, run, "${FEDVR_SCENARIO:-quickstart}", --address, "server:6379"]
    user: ${FEDVR_USER:-1000:1000}
    volumes: ["${FEDVR_FOLDER:-.}:/work"]
    # Time to write a checkpoint after SIGTERM.
    stop_grace_period: 1m
    depends_on:
      server: {condition: service_healthy}
      clients: {condition: service_healthy}
