# The Caddyfile's deployment as caddy-docker-proxy labels. Each agent is a container, not a route.
services:
  caddy:
    build:
      context: ../../goshim
      dockerfile_inline: |
        FROM caddy:2.11.9-builder AS builder
        COPY . /goshim
        RUN xcaddy build v2.11.9 --with github.com/lucaslorentz/caddy-docker-proxy/v2 \
          --with "$$(go -C /goshim list -m)@v0.1.0=/goshim"
        FROM caddy:2.11.9
        COPY --from=builder /usr/bin/caddy /usr/bin/caddy
        CMD ["caddy", "docker-proxy"]
    ports:
      - 127.0.0.1:${HTTPS_PORT:-443}:443
    environment:
      ADMIN_TOKEN: ${ADMIN_TOKEN:?}
      CADDY_INGRESS_NETWORKS: agents
    volumes:
      - /var/run/docker.sock:/var/run/docker.sock
      # The local CA, the signing secret and the revocations
      - caddy-data:/data
    labels:
      caddy_0.local_certs: ""
      caddy_0.tidepool.max_ttl: 1h
      caddy_1: edge.localhost
      caddy_1.tidepool_api.admin_token: "{env.ADMIN_TOKEN}"

  operator:
    image: caddy:2.11.9
    command: caddy respond --listen :9000 "the operator"
    labels:
      caddy: operator.localhost
      caddy.tidepool_auth.admin_token: "{env.ADMIN_TOKEN}"
      caddy.tidepool_auth.audience: operator
      caddy.tidepool_auth.allow_0: GET /agents agents:read
      caddy.tidepool_auth.allow_1: GET /agents/* agents:read
      caddy.tidepool_auth.allow_2: POST /agents agents:write
      caddy.tidepool_auth.allow_3: DELETE /agents/* agents:write
      caddy.tidepool_auth.graphql: /graphql
      caddy.tidepool_auth.allow_4: query * agents:read
      caddy.tidepool_auth.allow_5: mutation restartAgent agents:write
      caddy.reverse_proxy: "{{upstreams 9000}}"

  scout:
    image: caddy:2.11.9
    command: caddy respond --listen :9001 "agent scout"
    labels:
      caddy: scout.agents.localhost
      caddy.tidepool_auth.audience: svc:scout
      caddy.reverse_proxy: "{{upstreams 9001}}"
      # A labelled container that starts or stops reloads Caddy, which would close these sockets.
      caddy.reverse_proxy.stream_close_delay: 24h

networks:
  default:
    name: agents

volumes:
  caddy-data:
