FROM rust:1.95-slim-bookworm AS build
WORKDIR /annals
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
COPY tests/main.rs tests/
RUN cargo build --release --locked && strip target/release/annals

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home annals
COPY --from=build /annals/target/release/annals /usr/local/bin/
USER 10001
WORKDIR /home/annals
EXPOSE 9464
HEALTHCHECK --interval=10s --timeout=3s CMD ["curl", "--silent", "--fail", "http://127.0.0.1:9464/healthz"]
ENTRYPOINT ["annals"]
CMD ["run"]
