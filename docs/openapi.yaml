openapi: 3.0.3
info:
  title: Tidepool API
  version: 0.1.0
  description: |
    Mints and revokes tokens, and changes the route table of a running Caddy, with no config reload.

    What was answered with 2xx is stored, and holds for the next request. What was answered with
    4xx changed nothing. Bodies are JSON objects of up to 1 MiB, in which an unknown field is an
    error and `null` stands for an absent one. Replies may gain fields. Times are RFC 3339.

    A request that fits its schema can still get 400 for a rule that a schema cannot state, such as
    one that depends on the config, the clock or another field. The descriptions give those rules.

    An unknown path gets 404 `not_found`, and another method 405 `method_not_allowed`.
servers:
  - url: http://localhost:2019/tidepool
    description: Caddy's admin endpoint, which takes no credential
  - url: "{site}"
    description: A site with `tidepool_api`, which takes its `admin_token` as the bearer
    variables:
      site: {default: "https://api.example.com"}
security:
  - adminToken: []
  - {}
tags:
  - name: tokens
  - name: keys
  - name: usage
  - name: routes
  - name: gateways
  - name: status

paths:
  /tokens/mint:
    post:
      operationId: mintToken
      tags: [tokens]
      summary: Mint a token
      description: It is HS256, signed by the first global secret. A token that would be over 16 KiB gets 400.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/MintRequest"}
      responses:
        "200": {$ref: "#/components/responses/Token"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /tokens/route:
    post:
      operationId: mintRouteToken
      tags: [tokens]
      summary: Mint a token for the audience svc:SERVICE
      description: The route need not exist yet.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/RouteTokenRequest"}
      responses:
        "200": {$ref: "#/components/responses/Token"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /tokens/explain:
    post:
      operationId: explainToken
      tags: [tokens]
      summary: Say which check a token fails
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/ExplainRequest"}
      responses:
        "200":
          description: The verdict, for good and bad tokens alike
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Explanation"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /revocations:
    get:
      operationId: listRevocations
      tags: [tokens]
      summary: List the revocations in force, oldest first
      responses:
        "200":
          description: The revocations
          content:
            application/json:
              schema: {$ref: "#/components/schemas/RevocationList"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}
    post:
      operationId: revoke
      tags: [tokens]
      summary: Revoke a token, or those issued so far to a subject or an audience
      description: Their sessions end too, and their sockets and streams close within a second.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/RevocationRequest"}
      responses:
        "204":
          description: The revocation is stored
          headers:
            X-Tidepool-Notice:
              description: Something that it leaves working, and what would end that; repeats
              schema: {type: string}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: withdrawRevocations
      tags: [tokens]
      summary: Lift a ban or, if there is none, withdraw a value's revocations
      description: Give exactly one of `jti`, `sub` and `aud`. An ended sign-in stays ended.
      parameters:
        - {name: jti, in: query, schema: {type: string, minLength: 1, maxLength: 16384}}
        - {name: sub, in: query, schema: {type: string, minLength: 1, maxLength: 16384}}
        - {name: aud, in: query, schema: {type: string, minLength: 1, maxLength: 16384}}
      responses:
        "204":
          description: The withdrawal is stored, or there was nothing to withdraw
          headers:
            X-Tidepool-Notice:
              description: That only a ban was lifted, or that nothing was found
              schema: {type: string}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /edge/verify:
    servers:
      - url: "{site}"
        description: A site with `tidepool_api`
        variables:
          site: {default: "https://api.example.com"}
    get:
      operationId: verifyForProxy
      tags: [tokens]
      summary: Check a token for another proxy's forward auth
      description: |
        The token may be the bearer, a WebSocket subprotocol, or `token` in the query of this call or
        of `X-Forwarded-Uri`. While a `jwks` set has never been fetched, its tokens get 503.
      security:
        - serviceToken: []
      parameters:
        - name: service
          in: query
          required: true
          description: The token's audience must be svc:SERVICE
          schema: {type: string, minLength: 1}
      responses:
        "200":
          description: The token is good
          headers:
            X-Authenticated-User: {schema: {type: string}}
            X-Authenticated-Scopes: {schema: {type: string}}
            X-Authenticated-Method: {schema: {type: string}}
            X-Key-Name: {schema: {type: string}}
            X-Key-Scopes: {schema: {type: string}}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}

  /keys:
    get:
      operationId: listKeys
      tags: [keys]
      summary: List the stored keys, by name and then oldest first
      parameters:
        - {name: name, in: query, description: Only the keys of this name, schema: {type: string}}
      responses:
        "200":
          description: The keys, expired ones too
          content:
            application/json:
              schema: {$ref: "#/components/schemas/KeyList"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}
    post:
      operationId: createKey
      tags: [keys]
      summary: Make a key, for the blocks that have `stored_keys`
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/KeyRequest"}
      responses:
        "201":
          description: The key, whose text is never shown again
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Key"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "409": {$ref: "#/components/responses/KeyConflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /keys/{id}:
    parameters:
      - $ref: "#/components/parameters/KeyId"
    get:
      operationId: getKey
      tags: [keys]
      summary: Read one stored key
      responses:
        "200":
          description: The key
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Key"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoKey"}
        "503": {$ref: "#/components/responses/Unavailable"}
    patch:
      operationId: changeKey
      tags: [keys]
      summary: Change a key, for its running requests too
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/KeyChanges"}
      responses:
        "200":
          description: The key as it is now
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Key"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoKey"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: deleteKey
      tags: [keys]
      summary: End a key for good, and its running requests
      responses:
        "204":
          description: The deletion is stored
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoKey"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /keys/{id}/rotate:
    parameters:
      - $ref: "#/components/parameters/KeyId"
    post:
      operationId: rotateKey
      tags: [keys]
      summary: Make a key like this one, with the same `created`, and let this one expire
      requestBody:
        required: false
        content:
          application/json:
            schema: {$ref: "#/components/schemas/KeyRotation"}
      responses:
        "201":
          description: The new key, whose text is never shown again
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Key"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoKey"}
        "409": {$ref: "#/components/responses/KeyConflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /keys/usage:
    get:
      operationId: getKeyUsage
      tags: [status]
      summary: Say when each API key was last used on this node
      responses:
        "200":
          description: The times
          content:
            application/json:
              schema: {$ref: "#/components/schemas/KeyUsage"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /usage:
    get:
      operationId: getUsage
      tags: [usage]
      summary: List all nodes' usage by day, caller, issuer and model, in that order
      parameters:
        - {name: from, in: query, required: true, description: The first day in UTC, schema: {type: string, format: date}}
        - {name: to, in: query, required: true, description: The last day, schema: {type: string, format: date}}
        - {name: caller, in: query, schema: {type: string, example: "key:acme"}}
        - {name: format, in: query, schema: {type: string, enum: [json, csv], default: json}}
      responses:
        "200":
          description: The rows of the last 400 days
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Usage"}
            text/csv:
              schema: {type: string}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /callers/{who}/limits/{name}:
    parameters:
      - $ref: "#/components/parameters/Caller"
      - $ref: "#/components/parameters/LimitName"
      - $ref: "#/components/parameters/Issuer"
    put:
      operationId: putOwnAmount
      tags: [usage]
      summary: Give one caller another count for a limit or quota that is by user
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/OwnAmountRequest"}
      responses:
        "200":
          description: It holds for the caller's next request
          content:
            application/json:
              schema: {$ref: "#/components/schemas/OwnAmount"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoLimit"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: deleteOwnAmount
      tags: [usage]
      summary: Hold the caller to the config's count again
      responses:
        "204":
          description: The caller has no count of their own
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoLimit"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /callers/{who}/limits/{name}/reset:
    parameters:
      - $ref: "#/components/parameters/Caller"
      - $ref: "#/components/parameters/LimitName"
      - $ref: "#/components/parameters/Issuer"
    post:
      operationId: resetLimit
      tags: [usage]
      summary: Refill one caller's limit or quota on every node, and leave their usage as it is
      responses:
        "204":
          description: The reset is stored
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoLimit"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /routes:
    get:
      operationId: listRoutes
      tags: [routes]
      summary: List the routes, in order of name
      parameters:
        - name: inactive_since
          in: query
          description: Only routes whose `last_activity` is before this time
          schema: {type: string, format: date-time}
        - name: down_since
          in: query
          description: Only routes whose `down_since` is before this time
          schema: {type: string, format: date-time}
      responses:
        "200":
          description: The routes
          content:
            application/json:
              schema: {$ref: "#/components/schemas/RouteList"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}
    post:
      operationId: createRoute
      tags: [routes]
      summary: Add a route under a new six-character name
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/UnnamedRouteRequest"}
      responses:
        "201":
          description: The new route
          headers:
            ETag: {$ref: "#/components/headers/ETag"}
            Location:
              description: The route's URL, relative to this one
              required: true
              schema: {type: string}
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Route"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /routes/{name}:
    parameters:
      - $ref: "#/components/parameters/Name"
    get:
      operationId: getRoute
      tags: [routes]
      summary: Read a route
      responses:
        "200": {$ref: "#/components/responses/Route"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "503": {$ref: "#/components/responses/Unavailable"}
    put:
      operationId: putRoute
      tags: [routes]
      summary: Add (201) or replace (200) a route
      description: |
        Connections close if their port is no longer forwarded, or if they came with no credential
        to what is no longer public. A new `upstream` closes none.
      parameters:
        - $ref: "#/components/parameters/IfMatch"
        - $ref: "#/components/parameters/IfNoneMatch"
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/RouteRequest"}
      responses:
        "200": {$ref: "#/components/responses/Route"}
        "201": {$ref: "#/components/responses/Route"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: deleteRoute
      tags: [routes]
      summary: Delete a route, with its ports and counts
      description: Its sockets and streams close within a second. Its tokens stay valid.
      parameters:
        - $ref: "#/components/parameters/IfMatch"
      responses:
        "204": {description: The route is gone}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /routes/{name}/ports/{port}:
    parameters:
      - $ref: "#/components/parameters/Name"
      - name: port
        in: path
        required: true
        schema: {$ref: "#/components/schemas/Port"}
      - $ref: "#/components/parameters/IfMatch"
    put:
      operationId: putPort
      tags: [routes]
      summary: Forward a port of the upstream's host (201, or 200 if it was there)
      requestBody: {$ref: "#/components/requestBodies/Empty"}
      responses:
        "200": {$ref: "#/components/responses/Route"}
        "201": {$ref: "#/components/responses/Route"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: deletePort
      tags: [routes]
      summary: Stop forwarding a port
      description: It leaves `public_ports` too, and its sockets and streams close within a second.
      responses:
        "204": {description: "The port is not forwarded, whether or not it was before"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /routes/{name}/shares:
    parameters:
      - $ref: "#/components/parameters/Name"
      - $ref: "#/components/parameters/IfMatch"
    put:
      operationId: putShares
      tags: [routes]
      summary: Replace the route's stored shares
      description: Those of its label or file stay, and may be sent back as they were read.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/SharesRequest"}
      responses:
        "200": {$ref: "#/components/responses/Route"}
        "204": {description: "The route is away, and an empty list has removed its stored shares"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    post:
      operationId: addShare
      tags: [routes]
      summary: Add one share, or replace the `until` of the one with that WHO and port
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Share"}
      responses:
        "200": {$ref: "#/components/responses/Route"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: removeShare
      tags: [routes]
      summary: Remove one stored share, if it is there
      description: One that only the route's label or file has gets 409.
      parameters:
        - name: with
          in: query
          required: true
          schema: {$ref: "#/components/schemas/Who"}
        - name: port
          in: query
          description: With none, the share of the whole workspace
          schema: {$ref: "#/components/schemas/Port"}
      responses:
        "200": {$ref: "#/components/responses/Route"}
        "204": {description: "The route is away, and the share is gone"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /routes/{name}/port_block:
    parameters:
      - $ref: "#/components/parameters/Name"
      - $ref: "#/components/parameters/IfMatch"
    put:
      operationId: putPortBlock
      tags: [routes]
      summary: Give the route a port block, unless it has one
      description: A route that has a block of another size than `count` gets 409.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/PortBlockRequest"}
      responses:
        "200":
          description: The route's block
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PortBlock"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: deletePortBlock
      tags: [routes]
      summary: Free the route's port block, or the ports that are reserved for the name
      responses:
        "204": {description: "The route has no block, whether or not it had one"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "404": {$ref: "#/components/responses/NoRoute"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /imports:
    post:
      operationId: importRoutes
      tags: [routes]
      summary: Add or replace many routes, all or none
      description: |
        It takes what `GET /routes` answers. Routes that it does not name stay. Conflicts are judged
        on the table as the import leaves it, so hosts, paths and blocks may move between its routes.
      parameters:
        - name: dry_run
          in: query
          description: Check the routes, and store none
          schema: {type: boolean, default: false}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/ImportRequest"}
      responses:
        "200":
          description: All were taken
          content:
            application/json:
              schema: {$ref: "#/components/schemas/ImportResult"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /events:
    get:
      operationId: streamEvents
      tags: [routes]
      summary: Follow the route table
      description: |
        Server-sent events: `route` for each route that exists, then `synced`, then `route` and
        `route_deleted` as they happen on any node. The `data` of `route` is a Route, that of
        `route_deleted` is `{"name":…}`, and that of `synced` is `{}`. The stream ends when the config
        stops, or when its reader is 10,000 changes behind. Start again, and drop whatever the new
        stream does not name before `synced`.
      parameters:
        - name: gateway
          in: query
          description: |
            The stream for `caddy tidepool nat`. A `route` has only `name`, `upstream`, `port_block` and
            `created`. Each freed block is a `resting` event, with a RestingBlock, after the event that
            freed it. `synced` has the server's `node` and `port_range`.
          schema: {type: boolean, default: false}
      responses:
        "200":
          description: The stream
          content:
            text/event-stream:
              schema: {type: string}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /gateways:
    get:
      operationId: listGateways
      tags: [gateways]
      summary: List the gateways that reported in the last day, and the blocks that rest
      responses:
        "200":
          description: Both lists
          content:
            application/json:
              schema: {$ref: "#/components/schemas/GatewayList"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /gateways/{gateway}:
    parameters:
      - $ref: "#/components/parameters/Gateway"
    put:
      operationId: reportGateway
      tags: [gateways]
      summary: Say that a gateway forwards blocks, and which resting ones it has cleared
      description: For the next day, a freed block rests until this gateway has cleared it.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/GatewayReport"}
      responses:
        "204": {description: The report is stored}
        "400": {$ref: "#/components/responses/BadRequest"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: deleteGateway
      tags: [gateways]
      summary: Stop waiting for a gateway that is gone
      responses:
        "204": {description: "No block waits for it, whether or not any did"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /gateways/{gateway}/traffic:
    parameters:
      - $ref: "#/components/parameters/Gateway"
    post:
      operationId: reportGatewayTraffic
      tags: [gateways]
      summary: Add a gateway's TCP and UDP traffic to the routes' counts
      description: |
        A reading adds what its counter has gained since the last one that this node stored, so it is
        safe to send again. Report a counter to one node alone. A reading for a route that is gone is ignored.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/TrafficReport"}
      responses:
        "204": {description: The readings are stored}
        "400": {$ref: "#/components/responses/BadRequest"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /services/{name}/endpoint:
    parameters:
      - $ref: "#/components/parameters/Name"
    get:
      operationId: getServiceEndpoint
      tags: [routes]
      summary: Say where a route is reached, from outside and inside
      responses:
        "200":
          description: The endpoint; for an unknown name, `routed` is false and the rest is empty or 0
          content:
            application/json:
              schema: {$ref: "#/components/schemas/ServiceEndpoint"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /ingress/status:
    get:
      operationId: getIngressStatus
      tags: [status]
      summary: List every route's public URL
      responses:
        "200":
          description: The ingress
          content:
            application/json:
              schema: {$ref: "#/components/schemas/IngressStatus"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /status:
    get:
      operationId: getStatus
      tags: [status]
      summary: Report the version, the key sources' health and counts
      responses:
        "200":
          description: The status
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Status"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}

components:
  securitySchemes:
    adminToken:
      type: http
      scheme: bearer
      description: The `admin_token` of `tidepool_api`. No minted token is accepted.
    serviceToken:
      type: http
      scheme: bearer
      bearerFormat: JWT

  parameters:
    Name:
      name: name
      in: path
      required: true
      schema: {$ref: "#/components/schemas/Name"}
    Gateway:
      name: gateway
      in: path
      required: true
      schema: {type: string, pattern: "^[A-Za-z0-9][A-Za-z0-9_.@-]{0,127}$", example: 203.0.113.7@gw1}
    KeyId:
      name: id
      in: path
      required: true
      schema: {type: string, example: 9a3452814d3989ef}
    Caller:
      name: who
      in: path
      required: true
      schema: {type: string, pattern: "^(user|key):.", example: "key:acme"}
    LimitName:
      name: name
      in: path
      required: true
      schema: {type: string, example: monthly}
    Issuer:
      name: issuer
      in: query
      description: A user's `iss`, which is required where the config names several. Empty for tokens that have none.
      allowEmptyValue: true
      schema: {type: string}
    IfMatch:
      name: If-Match
      in: header
      description: Go ahead only if the route has one of these ETags or, with `*`, exists
      schema: {type: string}
    IfNoneMatch:
      name: If-None-Match
      in: header
      description: With `*`, go ahead only if the route does not exist
      schema: {type: string}

  headers:
    ETag:
      description: Changes with each write to the route or its shares, and not with its traffic
      required: true
      schema: {type: string}

  requestBodies:
    Empty:
      description: None, `null`, or an object with no fields
      content:
        application/json:
          schema: {type: object, nullable: true, additionalProperties: false}

  responses:
    Token:
      description: The token
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Token"}
    Route:
      description: The route as it is now
      headers:
        X-Tidepool-Notice:
          description: Why a `PUT` of the route has ignored its `shares`
          schema: {type: string}
        ETag: {$ref: "#/components/headers/ETag"}
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Route"}
    BadRequest:
      description: "`bad_request`: the message names the field at fault"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    Unauthorized:
      description: The bearer is missing or wrong (`tidepool_api` only)
      headers:
        WWW-Authenticate:
          required: true
          schema: {type: string}
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    NoRoute:
      description: "`no_route`: there is no route of this name"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    NoKey:
      description: "`not_found`: no stored key has this id"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    NoLimit:
      description: "`not_found`: the config has no limit or quota of this name"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    KeyConflict:
      description: "`conflict`: 200,000 keys are stored, or the key to rotate has expired and the body has no `expires`"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    Conflict:
      description: "`conflict`: another route holds a host or a block, the name has another service's audience or the login's host, the call cannot change those shares, a forwarded port is a neighbour's, the ports are more than `max_ports`, no block is left, or 1,000 gateways report"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    PreconditionFailed:
      description: "`precondition_failed`: `If-Match` or `If-None-Match` does not hold"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    TooLarge:
      description: "`too_large`: the body is over 1 MiB"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}
    Unavailable:
      description: "`unavailable`: the running config does not use Tidepool, or its state cannot be read or written"
      content:
        application/json:
          schema: {$ref: "#/components/schemas/ErrorReply"}

  schemas:
    Name:
      type: string
      pattern: "^[a-z0-9][a-z0-9_-]{0,62}$"
      example: alice
    Port:
      type: integer
      minimum: 1024
      maximum: 65535
      example: 3000
    Ttl:
      type: string
      nullable: true
      description: From 1s up to `max_ttl`. If absent or empty, it is 1h, or `max_ttl` if that is shorter.
      pattern: '^([0-9]+(\.[0-9]+)?d)?([0-9]+(\.[0-9]+)?h)?([0-9]+(\.[0-9]+)?m)?([0-9]+(\.[0-9]+)?s)?([0-9]+(\.[0-9]+)?ms)?([0-9]+(\.[0-9]+)?[uµ]s)?([0-9]+ns)?$'
      not: {type: string, pattern: '^[^1-9]+$'}
      example: 1m30s
    Actor:
      type: string
      description: The token's `sub`. It has no control character and no space at either end, and is not `tidepool:admin`.
      pattern: '^[^\x00-\x1F\x7F-\x9F]+$'
      not:
        anyOf:
          - $ref: "#/components/schemas/Padded"
          - pattern: '^[Tt][Ii][Dd][Ee][Pp][Oo][Oo][Ll]:[Aa][Dd][Mm][Ii][Nn]$'
      example: alice
    Scope:
      type: string
      description: It has no comma, no control character and no space at either end.
      pattern: '^[^,\x00-\x1F\x7F-\x9F]+$'
      not: {$ref: "#/components/schemas/Padded"}
      example: read
    Padded:
      type: string
      description: Text that starts or ends with a space of any kind
      pattern: '^[ \xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000]|[ \xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000]$'
    Host:
      type: string
      description: A DNS name in ASCII, of up to 253 characters and an optional final dot. Its last label is no number.
      pattern: '^([A-Za-z0-9_][A-Za-z0-9_-]{0,62}\.)*[A-Za-z0-9_][A-Za-z0-9_-]{0,62}\.?$'
      not: {pattern: '(^|\.)([0-9]+|0[Xx][0-9A-Fa-f]*)\.?$|^.{253,}[^.]$'}
      example: app.example.org
    Upstream:
      type: string
      description: |
        A TCP host and port, inside `allow_upstream`. The host is an IPv4 address, an IPv6 address in
        brackets or a DNS name. It cannot be this Caddy's admin endpoint, its Redis or one of its
        listeners.
      pattern: ':([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])$'
      anyOf:
        - pattern: '^((25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])\.){3}(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9]):[0-9]+$'
        - pattern: '^\[([0-9A-Fa-f]{0,4}:){2,8}[0-9A-Fa-f.]*\]:[0-9]+$'
        - pattern: '^([A-Za-z0-9_][A-Za-z0-9_-]{0,62}\.)*[A-Za-z0-9_][A-Za-z0-9_-]{0,62}\.?:[0-9]+$'
          not: {pattern: '(^|\.)([0-9]+|0[Xx][0-9A-Fa-f]*)\.?:|^[^:]{253,}[^.:]:'}
      example: 10.0.1.50:8080

    ErrorReply:
      type: object
      required: [error]
      properties:
        error: {$ref: "#/components/schemas/ErrorDetail"}
    ErrorDetail:
      type: object
      required: [code, message]
      properties:
        code: {type: string, description: For programs, example: bad_request}
        message: {type: string, description: For people}

    MintRequest:
      type: object
      required: [actor]
      additionalProperties: false
      properties:
        actor: {$ref: "#/components/schemas/Actor"}
        audience: {type: string, pattern: '\S', description: "The token's `aud`; `operator` if it is left out"}
        scope:
          description: A list, or one string that is split at white space
          oneOf:
            - type: array
              nullable: true
              items: {$ref: "#/components/schemas/Scope"}
            - type: string
              pattern: '^[^,\x00-\x08\x0E-\x1F\x7F-\x84\x86-\x9F]*$'
        ttl: {$ref: "#/components/schemas/Ttl"}
    RouteTokenRequest:
      type: object
      required: [actor, service]
      additionalProperties: false
      properties:
        actor: {$ref: "#/components/schemas/Actor"}
        service:
          type: string
          description: It has no space and no control character.
          pattern: '^[^\x00-\x20\x7F-\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000]+$'
          example: alice
        ttl: {$ref: "#/components/schemas/Ttl"}
    Token:
      type: object
      required: [token, actor, expires_at, jti]
      properties:
        token: {type: string}
        actor: {type: string}
        expires_at: {type: string, format: date-time}
        jti: {type: string, description: "The token's id, by which it can be revoked"}
    RevocationList:
      type: object
      required: [revocations]
      properties:
        revocations:
          type: array
          items: {$ref: "#/components/schemas/Revocation"}
    Revocation:
      type: object
      required: [kind, value, at, until]
      properties:
        kind: {type: string, enum: [jti, sub, aud]}
        value: {type: string}
        at: {type: string, format: date-time}
        until: {type: string, format: date-time, nullable: true, description: Null if it never ends}
        ban: {type: boolean, description: Present only for a ban}
    ExplainRequest:
      type: object
      required: [token]
      additionalProperties: false
      properties:
        token: {type: string}
        audience: {type: string, nullable: true, description: The default is the token's own}
    Explanation:
      type: object
      required: [valid, header, claims, message]
      properties:
        valid: {type: boolean}
        header: {nullable: true, description: "The decoded header, verified or not; null if unreadable"}
        claims: {nullable: true, description: "The decoded claims, verified or not; null if unreadable"}
        code: {type: string, description: The refusal's code; absent for a valid token, example: expired}
        message: {type: string}
    RevocationRequest:
      type: object
      description: Give exactly one of `jti`, `sub` and `aud`.
      additionalProperties: false
      properties:
        jti: {$ref: "#/components/schemas/RevokedValue"}
        sub: {$ref: "#/components/schemas/RevokedValue"}
        aud: {$ref: "#/components/schemas/RevokedValue"}
        until:
          type: string
          format: date-time
          nullable: true
          description: When the revocation ends, which must be in the future. By default it never does.
        ban: {type: boolean, nullable: true, description: "With `sub`, also refuse that user's later tokens and sign-ins"}
      oneOf:
        - {required: [jti], properties: {jti: {type: string}, ban: {nullable: true, enum: [false, null]}}}
        - {required: [sub], properties: {sub: {type: string}}}
        - {required: [aud], properties: {aud: {type: string}, ban: {nullable: true, enum: [false, null]}}}
    RevokedValue:
      type: string
      nullable: true
      description: Up to 16 KiB in UTF-8
      minLength: 1
      maxLength: 16384
    KeyRequest:
      type: object
      additionalProperties: false
      required: [name, audience]
      properties:
        name:
          type: string
          description: The user id, of up to 256 bytes. Several keys may share one.
          minLength: 1
          maxLength: 256
          example: ci
        audience: {$ref: "#/components/schemas/KeyAudience"}
        scopes: {$ref: "#/components/schemas/KeyScopes"}
        expires: {$ref: "#/components/schemas/KeyExpiry"}
        limit: {$ref: "#/components/schemas/KeyLimit"}
        models: {$ref: "#/components/schemas/KeyModels"}
        meta: {$ref: "#/components/schemas/KeyMeta"}
    KeyChanges:
      type: object
      description: A field that is absent stays, and `null` clears one. An `expires` in the past suspends the key.
      additionalProperties: false
      properties:
        audience: {$ref: "#/components/schemas/KeyAudience"}
        scopes: {$ref: "#/components/schemas/KeyScopes"}
        expires: {$ref: "#/components/schemas/KeyExpiry"}
        limit: {$ref: "#/components/schemas/KeyLimit"}
        models: {$ref: "#/components/schemas/KeyModels"}
        meta: {$ref: "#/components/schemas/KeyMeta"}
    KeyRotation:
      type: object
      nullable: true
      description: The fields beside `grace` replace those that the new key would copy.
      additionalProperties: false
      properties:
        grace: {type: string, nullable: true, default: 24h, description: How long the old key stays good at most}
        audience: {$ref: "#/components/schemas/KeyAudience"}
        scopes: {$ref: "#/components/schemas/KeyScopes"}
        expires: {$ref: "#/components/schemas/KeyExpiry"}
        limit: {$ref: "#/components/schemas/KeyLimit"}
        models: {$ref: "#/components/schemas/KeyModels"}
        meta: {$ref: "#/components/schemas/KeyMeta"}
    KeyAudience:
      description: The key passes only where a token with one of these would. Up to 4 KiB in all.
      oneOf:
        - {type: string, minLength: 1}
        - {type: array, minItems: 1, items: {type: string, minLength: 1}}
      example: svc:chat
    KeyScopes:
      description: An array, or a string that is split at spaces. Up to 4 KiB in all.
      nullable: true
      oneOf:
        - {type: string}
        - {type: array, items: {$ref: "#/components/schemas/Scope"}}
    KeyExpiry:
      type: string
      nullable: true
      description: An RFC 3339 time, a date, or a duration from now
      minLength: 1
      example: 90d
    KeyLimit:
      type: string
      nullable: true
      description: A rate for this key alone
      minLength: 1
      maxLength: 64
      example: 60/m
    KeyModels:
      type: array
      nullable: true
      description: The models that it may call, as names or as prefixes that end in `*`. Up to 4 KiB in all.
      minItems: 1
      items: {type: string, minLength: 1, pattern: '^[^*]*\*?$'}
    KeyMeta:
      nullable: true
      description: Any JSON of up to 4 KiB, for your own use
    Key:
      type: object
      required: [id, name, audience, scopes, created, expires, expired, limit, models, meta, last_used]
      properties:
        id: {type: string, pattern: "^[0-9a-f]{16}$"}
        key: {type: string, description: Only in the answer to the call that has made it}
        name: {type: string}
        audience: {type: array, items: {type: string}}
        scopes: {type: array, items: {type: string}}
        created: {type: string, format: date-time}
        expires: {type: string, format: date-time, nullable: true, description: "Its own, or the end of a rotation's grace"}
        expired: {type: boolean}
        limit: {$ref: "#/components/schemas/KeyLimit"}
        models: {$ref: "#/components/schemas/KeyModels"}
        meta: {$ref: "#/components/schemas/KeyMeta"}
        last_used: {type: string, format: date-time, nullable: true, description: On any node}
    KeyList:
      type: object
      required: [keys]
      properties:
        keys: {type: array, items: {$ref: "#/components/schemas/Key"}}
    KeyUsage:
      type: object
      required: [last_used]
      properties:
        last_used:
          type: object
          description: By the id that `caddy tidepool keys list` shows
          additionalProperties: {type: string, format: date-time}

    PortBlock:
      type: object
      description: Public ports that NAT forwards to the upstream's host
      required: [base, count]
      properties:
        base: {type: integer, example: 20000}
        count: {type: integer, example: 10}
    PortBlockRequest:
      type: object
      nullable: true
      additionalProperties: false
      properties:
        count: {type: integer, nullable: true, minimum: 1, maximum: 1000, description: The default is the size in `port_range`}
    Reservation:
      type: object
      description: Ports that a later route of this name gets
      required: [name, port_block]
      additionalProperties: false
      properties:
        name: {$ref: "#/components/schemas/Name"}
        port_block: {$ref: "#/components/schemas/PortBlock"}
    Bound:
      type: object
      description: Credentials that were issued for this name until this time do not open it
      required: [name, at]
      additionalProperties: false
      properties:
        name:
          type: string
          pattern: '^([a-z0-9][a-z0-9_-]{0,62}|\*)$'
          description: "`*` is the latest deletion that has been forgotten, which routes that are created later inherit"
        at: {type: string, format: date-time}
        inherited: {type: boolean, description: "It comes from `*`, and lets a credential with no time pass"}
    RestingBlock:
      type: object
      required: [id, route, port_block]
      properties:
        id: {type: string, description: Differs each time that the block is freed}
        route: {type: string, description: The name that had it}
        port_block: {$ref: "#/components/schemas/PortBlock"}
        waits_for:
          type: array
          description: The gateways that have not cleared it
          items: {type: string}
    GatewayList:
      type: object
      required: [gateways, resting]
      properties:
        gateways:
          type: array
          items: {$ref: "#/components/schemas/Gateway"}
        resting:
          type: array
          items: {$ref: "#/components/schemas/RestingBlock"}
        port_range: {type: object, description: "The option's JSON, if the config has it"}
    Gateway:
      type: object
      required: [name, reported_at]
      properties:
        name: {type: string}
        reported_at: {type: string, format: date-time}
    GatewayReport:
      type: object
      additionalProperties: false
      properties:
        cleared:
          type: array
          nullable: true
          description: The ids of resting blocks for which the gateway has no rule and no flow. Unknown ones are ignored.
          items: {type: string}
    TrafficReport:
      type: object
      required: [readings]
      additionalProperties: false
      properties:
        readings:
          type: array
          items: {$ref: "#/components/schemas/Reading"}
    Reading:
      type: object
      required: [route, created, counter, read_at, bytes_in, bytes_out]
      additionalProperties: false
      properties:
        route: {type: string}
        created: {type: integer, format: int64, description: "The route's, from the gateway's event stream"}
        counter: {type: string, maxLength: 64, description: Differs for each counter that starts from zero}
        read_at: {type: integer, format: int64, description: Nanoseconds since the epoch}
        bytes_in: {type: integer, format: int64, minimum: 0, description: "The counter's total, below 2^62"}
        bytes_out: {type: integer, format: int64, minimum: 0, description: "The counter's total, below 2^62"}
    RouteRequest:
      type: object
      description: The fields that a read adds are ignored, so a route can be read, edited and put back.
      required: [upstream]
      additionalProperties: false
      properties:
        name:
          type: string
          nullable: true
          description: Required in an import. In a PUT it is empty or the URL's name, and a POST takes none.
          pattern: "^([a-z0-9][a-z0-9_-]{0,62})?$"
        upstream: {$ref: "#/components/schemas/Upstream"}
        ports:
          type: array
          nullable: true
          description: Further ports of the upstream's host, up to `max_ports`
          items: {$ref: "#/components/schemas/Port"}
        hosts:
          type: array
          nullable: true
          description: Custom DNS names. None may fit a `tidepool_route` pattern.
          maxItems: 100
          items: {$ref: "#/components/schemas/Host"}
        paths:
          type: array
          nullable: true
          description: Prefixes of the route's own. None may lie under another, and no `tidepool_route` pattern may be able to match one.
          maxItems: 100
          items:
            type: string
            description: Up to 253 characters, and an optional final slash
            pattern: '^(/[a-z0-9_.~@-]+){1,8}/?$'
            not: {pattern: '/\.\.?(/|$)|^.{253,}[^/]$'}
            example: /team/docs
        public:
          type: boolean
          nullable: true
          description: Opens `upstream` alone to callers with no credential
        public_ports:
          type: array
          nullable: true
          description: Those of `ports` that are open to callers with no credential
          items: {$ref: "#/components/schemas/Port"}
        limit:
          type: string
          nullable: true
          description: |
            One rate for all the route's callers and ports, or none if empty. It is at most
            1,000,000,000 a second, and its period is at most 100 days.
          pattern: '^(0*([1-9][0-9]{0,8}|1000000000)/([smhd]|([0-9]+(\.[0-9]+)?([smhd]|[muµn]s))+))?$'
          not: {type: string, pattern: '/0[^1-9]*$'}
          example: 100/s
        port_block:
          type: object
          nullable: true
          description: Only an import reads it. Its last port is at most 65535, and its other fields are ignored.
          required: [base, count]
          properties:
            base: {$ref: "#/components/schemas/Port"}
            count: {type: integer, minimum: 1, maximum: 1000}
        asleep:
          type: boolean
          nullable: true
          description: A sleeping route is never dialled. With `wake`, its requests are held.
        protocols:
          type: object
          nullable: true
          description: How to speak to a port. Each key is the upstream's port or one of `ports`.
          additionalProperties: {$ref: "#/components/schemas/Protocol"}
        owner:
          type: string
          nullable: true
          description: If absent it is kept, and null clears it. Changing or clearing one ends the route's shares and credentials.
          pattern: "^(user|email|domain|group):.+$"
        shares:
          type: array
          nullable: true
          description: |
            They count in a creation, an import and a change of owner, unless they are the last owner's.
            Any other write leaves them alone.
          items: {$ref: "#/components/schemas/Share"}
        shares_digest: {type: string, nullable: true}
        source:
          type: string
          nullable: true
          description: Of an entry that has one, an import takes only the stored shares. Otherwise it is ignored.
        last_activity: {$ref: "#/components/schemas/Ignored"}
        bytes_in: {$ref: "#/components/schemas/Ignored"}
        bytes_out: {$ref: "#/components/schemas/Ignored"}
        connections: {$ref: "#/components/schemas/Ignored"}
        healthy: {$ref: "#/components/schemas/Ignored"}
        down_since: {$ref: "#/components/schemas/Ignored"}
    Who:
      type: string
      pattern: "^(anyone|(user|email|domain|group):.+)$"
      maxLength: 320
      example: group:design
    Share:
      type: object
      required: [with]
      additionalProperties: false
      properties:
        with: {$ref: "#/components/schemas/Who"}
        port:
          type: integer
          nullable: true
          minimum: 1024
          maximum: 65535
          description: One of the route's `ports`. With none, it is the whole workspace.
        until: {type: string, nullable: true, description: "An RFC 3339 time in the future. A request may give a date, for its start in UTC."}
        fixed: {type: boolean, description: Present if it comes from the route's label or file}
    SharesRequest:
      type: object
      required: [shares]
      additionalProperties: false
      properties:
        shares:
          type: array
          description: At most 100, with one for each WHO and port
          items: {$ref: "#/components/schemas/Share"}
        shares_digest: {type: string, nullable: true, description: Ignored}
    Protocol: {type: string, enum: [http, https, h2c]}
    Ignored:
      nullable: true
      description: Ignored, whatever its value
    UnnamedRouteRequest:
      allOf:
        - $ref: "#/components/schemas/RouteRequest"
        - properties:
            name: {type: string, nullable: true, maxLength: 0}
    NamedRouteRequest:
      allOf:
        - $ref: "#/components/schemas/RouteRequest"
        - required: [name]
          properties:
            name: {$ref: "#/components/schemas/Name"}
    Route:
      type: object
      required: [name, upstream, ports, hosts, paths, public, public_ports, owner, shares, last_activity, bytes_in, bytes_out, connections, healthy, down_since]
      properties:
        name: {$ref: "#/components/schemas/Name"}
        upstream: {type: string}
        ports:
          type: array
          items: {$ref: "#/components/schemas/Port"}
        hosts:
          type: array
          items: {type: string}
        paths:
          type: array
          items: {type: string}
        public: {type: boolean}
        public_ports:
          type: array
          items: {$ref: "#/components/schemas/Port"}
        limit: {type: string}
        port_block: {$ref: "#/components/schemas/PortBlock"}
        asleep: {type: boolean, description: Present if true}
        protocols:
          type: object
          additionalProperties: {$ref: "#/components/schemas/Protocol"}
        owner: {type: string, nullable: true, example: "email:ada@example.com"}
        shares:
          type: array
          description: Those that have not expired
          items: {$ref: "#/components/schemas/Share"}
        shares_digest: {type: string, description: Keeps `shares` that are put back as they were read from passing to a new owner}
        source:
          type: string
          enum: [docker, file]
          description: Absent for a stored route. Of a route that has one, the API can change only the stored shares.
        last_activity:
          type: string
          format: date-time
          description: The last request or socket traffic, or else the route's creation. Refused requests do not count.
        bytes_in: {type: integer, format: int64, description: "Body, socket and port block bytes from clients"}
        bytes_out: {type: integer, format: int64, description: "Body, socket and port block bytes to clients"}
        connections: {type: integer, description: "Requests, streams and sockets that are open now"}
        healthy:
          type: boolean
          nullable: true
          description: Whether the last dial of `upstream` succeeded; null if there was none since Caddy started
        down_since:
          type: string
          format: date-time
          nullable: true
          description: Since when no dial of `upstream` has succeeded, on any node; null unless this node's last one failed
    RouteList:
      type: object
      required: [routes]
      properties:
        routes:
          type: array
          items: {$ref: "#/components/schemas/Route"}
        reservations:
          type: array
          description: Absent if there are none, and with a filter
          items: {$ref: "#/components/schemas/Reservation"}
        bounds:
          type: array
          description: Absent if there are none, and with a filter
          items: {$ref: "#/components/schemas/Bound"}
    ImportRequest:
      type: object
      description: Other fields than these are ignored.
      required: [routes]
      properties:
        routes:
          type: array
          description: No name may stand twice.
          items: {$ref: "#/components/schemas/NamedRouteRequest"}
        reservations:
          type: array
          description: No name may stand twice. A route of that name with no block gets it at once.
          items: {$ref: "#/components/schemas/Reservation"}
        bounds:
          type: array
          description: None is lowered.
          items: {$ref: "#/components/schemas/Bound"}
        takes_hosts_from:
          type: array
          description: Routes outside this body that lose the hosts and paths which it gives to others.
          items: {type: string}
        takes_blocks_from:
          type: array
          description: Names outside this body that lose their block or reservation if it gives any of those ports to another.
          items: {type: string}
    ImportResult:
      type: object
      required: [routes]
      properties:
        routes: {type: integer, description: How many routes the body held}

    ServiceEndpoint:
      type: object
      required: [routed, url, internal_host, internal_port]
      properties:
        routed: {type: boolean}
        url: {type: string, description: From `public_url`; empty if the config has none}
        internal_host: {type: string}
        internal_port: {type: integer}
    IngressStatus:
      type: object
      required: [type, domain, routes]
      properties:
        type: {type: string, enum: [caddy]}
        domain: {type: string, description: The part of `public_url`'s host that all routes share}
        routes:
          type: array
          items: {$ref: "#/components/schemas/IngressRoute"}
    IngressRoute:
      type: object
      required: [service, url]
      properties:
        service: {$ref: "#/components/schemas/Name"}
        url: {type: string}

    Status:
      type: object
      required: [version, bridge, key_sources, counts]
      properties:
        version: {type: string}
        bridge: {type: string, enum: [native, wasm]}
        key_sources:
          type: array
          items: {$ref: "#/components/schemas/KeySource"}
        route_sources:
          type: array
          description: Present with `routes_file` or `routes_docker`
          items: {$ref: "#/components/schemas/RouteSource"}
        counts: {$ref: "#/components/schemas/Counts"}
        redis: {$ref: "#/components/schemas/RedisStatus"}
        state_error:
          type: string
          description: Why `state.db` cannot be written; absent while it can
    RouteSource:
      type: object
      required: [kind, source, healthy, routes, problems]
      properties:
        kind: {type: string, enum: [docker, file]}
        source: {type: string, description: The engine's endpoint or the file's path}
        healthy: {type: boolean}
        error: {type: string}
        routes: {type: integer}
        problems:
          type: array
          description: Each names a container or a line, the field and the fix. The first 1,000 are listed.
          items: {type: string}
    RedisStatus:
      type: object
      description: Present with the `redis` option
      required: [address, healthy]
      properties:
        address: {type: string}
        healthy: {type: boolean}
        error: {type: string}
    KeySource:
      type: object
      required: [id, kind, source, healthy, keys]
      properties:
        id: {type: string, description: Stands for the source in metrics}
        kind: {type: string, description: The option that names it, example: public_key}
        source: {type: string, description: Its file or URL}
        healthy: {type: boolean, description: Whether the last attempt to read it succeeded}
        keys: {type: integer}
        loaded_at: {type: string, format: date-time, description: When it last gave good keys}
        error: {type: string}
    Usage:
      type: object
      required: [usage]
      properties:
        usage:
          type: array
          items: {$ref: "#/components/schemas/UsageRow"}
    UsageRow:
      type: object
      required: [day, caller, issuer, model, requests, input_tokens, cached_tokens, output_tokens, estimated_tokens]
      properties:
        day: {type: string, format: date, description: When the requests began}
        caller: {type: string, description: "`user:ID`, `key:NAME`, `admin`, or empty for no credential"}
        issuer: {type: string}
        model: {type: string}
        requests: {type: integer, format: int64}
        input_tokens: {type: integer, format: int64}
        cached_tokens: {type: integer, format: int64, description: Part of the input}
        output_tokens: {type: integer, format: int64}
        estimated_tokens: {type: integer, format: int64, description: The part of input and output that is an estimate}
    OwnAmountRequest:
      type: object
      required: [amount]
      additionalProperties: false
      properties:
        amount:
          type: integer
          format: int64
          minimum: 0
          maximum: 10000000000000
          description: A limit's is from 1 to 1,000,000,000
        until: {type: string, format: date-time, nullable: true, description: In the future}
    OwnAmount:
      type: object
      required: [caller, issuer, name, amount, until]
      properties:
        caller: {type: string}
        issuer: {type: string}
        name: {type: string}
        amount: {type: integer, format: int64}
        until: {type: string, format: date-time, nullable: true}
    Counts:
      type: object
      required: [routes, connections, revocations, limits, limit_keys]
      properties:
        routes: {type: integer}
        connections: {type: integer, description: Open now on all routes}
        revocations: {type: integer}
        limits: {type: integer, description: Limit names in the config}
        limit_keys: {type: integer, description: Buckets in memory}
      additionalProperties: {type: integer}
