# The runtime needs glibc and libstdc++, of the builder's release or later.
ARG BUILDER_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS build
ARG CARGO_PROFILE=release
WORKDIR /source
COPY . .
RUN cargo install --locked --profile "$CARGO_PROFILE" --path crates/ringkeep --root /out \
 && mkdir /out/data \
 && rm -rf target

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/bin/ringkeep /usr/local/bin/ringkeep
COPY config/docker/node.conf config/docker/proxy.conf /etc/ringkeep/
# A new volume takes its owner from here.
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
WORKDIR /data
VOLUME /data
EXPOSE 6379 9121
HEALTHCHECK --interval=2s --timeout=6s --start-period=60s \
    CMD ["/usr/local/bin/ringkeep", "health", "--metrics-port", "9121"]
ENTRYPOINT ["/usr/local/bin/ringkeep"]
CMD ["/etc/ringkeep/node.conf"]
