http:
  routers:
    site:
      rule: PathPrefix(`/`)
      middlewares: [auth, limit]
      service: upstream
  middlewares:
    auth:
      forwardAuth:
        address: "http://{{.Sidecar}}/oauth2/auth"
        authRequestHeaders: [Authorization]
        # The reply has no Authorization, so naming it takes the token off the request.
        authResponseHeaders: [X-Auth-Request-User, X-Auth-Request-Groups, Authorization]
    limit:
      rateLimit:
        average: {{.PerHour}}
        burst: {{.PerHour}}
        period: 1h
        sourceCriterion:
          requestHeaderName: X-Auth-Request-User
  services:
    upstream:
      loadBalancer:
        servers:
          - url: "http://{{.Upstream}}"
