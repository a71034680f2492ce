# Caddy with Tidepool on the WebAssembly bridge, which needs no Rust. From the top of the checkout:
#
#   docker build -f xcaddy/Dockerfile -t caddy-tidepool .
#
# CI does not build this image. It runs the same xcaddy command outside Docker.

FROM caddy:2.11.9-builder AS builder
COPY goshim /src/goshim
# Add other plugins with more --with flags.
RUN xcaddy build v2.11.9 --with tidepool.test/auth/goshim@v0.1.0=/src/goshim --output /usr/bin/caddy

FROM caddy:2.11.9
COPY --from=builder /usr/bin/caddy /usr/bin/caddy
# The state folder is /data/caddy/tidepool, so keep /data on a volume.
