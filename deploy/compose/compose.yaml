# Two replicas that share a store and a queue of jobs, behind nginx on http://127.0.0.1:8080.
x-replica: &replica
  build: ../..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  cpus: 2
  mem_limit: 4g
  restart: unless-stopped
  stop_grace_period: 75s
  environment:
    PROXSERVE_DATABASE_URL: postgresql://proxserve:${POSTGRES_PASSWORD:-proxserve}@database/proxserve
  volumes:
    - store:/var/cache/proxserve

services:
  replica-1: *replica
  replica-2: *replica
  database: # it publishes no port, and the replicas serve requests while it starts
    image: postgres:17-alpine
    restart: unless-stopped
    environment:
      POSTGRES_USER: proxserve
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-proxserve}
    volumes:
      - jobs:/var/lib/postgresql/data
  proxy:
    image: nginx:stable-alpine
    restart: unless-stopped
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - ./nginx.conf:/etc/nginx/conf.d/default.conf:ro
    depends_on:
      replica-1:
        condition: service_healthy
      replica-2:
        condition: service_healthy

volumes:
  store:
  jobs:
