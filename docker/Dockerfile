# From the repository's root:  docker build -f docker/Dockerfile -t pannier .

# Its glibc, as any since 2.34, resolves names in a static binary without loading a library.
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
# Naming the target keeps the flag away from procedural macros, which cannot be static.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    target=$(rustc --print host-tuple) \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --profile dist --locked --target "$target" \
    && mkdir -p /out/data \
    && cp "target/$target/dist/pannier" /etc/ssl/certs/ca-certificates.crt /out/

# To pull and compile nothing, give `--build-context parts=DIR`, where DIR holds a static `pannier`,
# `ca-certificates.crt` and an empty directory `data`.
FROM scratch AS parts
COPY --from=build /out/ /

FROM scratch
LABEL org.opencontainers.image.title="pannier" \
      org.opencontainers.image.description="A caching HTTP proxy that learns what to keep" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=parts /pannier /usr/local/bin/pannier
COPY --from=parts /ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=parts --chown=65532:65532 /data /data
COPY LICENSE-MIT LICENSE-APACHE /usr/share/doc/pannier/
# The data directory is one level down, so that pannier makes it, private, in a volume of any mode.
# XDG_DATA_HOME puts the counters of `pannier origin` in the same volume.
ENV PATH=/usr/local/bin \
    PANNIER_PROXY__LISTEN=0.0.0.0:3128 \
    PANNIER_ADMIN__LISTEN=0.0.0.0:9128 \
    PANNIER_CACHE__DATA_DIR=/data/pannier \
    XDG_DATA_HOME=/data
# A number, so that Kubernetes can check runAsNonRoot.
USER 65532:65532
VOLUME /data
EXPOSE 3128 9128
HEALTHCHECK --interval=10s --timeout=6s --start-period=10s CMD ["pannier", "health"]
ENTRYPOINT ["pannier"]
