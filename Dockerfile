# docker build -t arbor .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o /out/ ./cmd/arbor ./cmd/arbor-provisioner ./cmd/arbor-agent \
    && mkdir /empty

FROM scratch
# For OIDC issuers and webhooks with public certificates.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
COPY --from=build --chown=65532:65532 /empty /data
USER 65532:65532
WORKDIR /data
EXPOSE 6443
ENTRYPOINT ["/usr/local/bin/arbor"]
CMD ["start", "--bind-address=0.0.0.0"]
