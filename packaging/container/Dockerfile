# One proxy: nginx, the module and the sidecar. Build it from the top of the repository:
#   docker build -f packaging/container/Dockerfile -t sectional .
FROM rust:1-bookworm AS build
COPY . /source
RUN make -C /source binaries && mkdir /packages && /source/scripts/package /source/build /packages

FROM debian:bookworm-slim
COPY --from=build /packages /tmp/packages
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends curl /tmp/packages/*.deb \
    && rm -r /tmp/packages /var/lib/apt/lists/*
COPY packaging/container/nginx.conf /etc/nginx/nginx.conf
COPY packaging/container/start /usr/local/bin/sectional-container
USER sectional
VOLUME /etc/sectional
EXPOSE 5984
HEALTHCHECK --interval=10s --timeout=3s --start-period=2m CMD curl -fsS http://127.0.0.1:5984/_sectional/health
ENTRYPOINT ["/usr/local/bin/sectional-container"]
