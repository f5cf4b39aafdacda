# GO_IMAGE needs Go, a shell and CA certificates. Nothing else of it reaches the final image.
ARG GO_IMAGE=golang:1.26

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=dev
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /tairproxy ./cmd/tairproxy

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /tairproxy /tairproxy
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
ENV TAIRPROXY_LISTEN=:6380 \
    TAIRPROXY_ADMIN_LISTEN=:9380
EXPOSE 6380 9380
HEALTHCHECK --interval=5s --timeout=3s CMD ["/tairproxy", "health"]
ENTRYPOINT ["/tairproxy"]
