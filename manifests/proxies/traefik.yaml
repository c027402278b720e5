# Traefik 3.7.12 or later in front of the gateway, with Authentik's forward auth (single application).
# Copy it to the file provider's folder, and set the two host names and the certificate.
#
# Give Traefik WORKSTATION_SECRET (letters and digits) from an EnvironmentFile that only root can read.
# Its API, dashboard and debug log show the secret: leave them off, above all `api.insecure`.
#
# The static configuration needs:
#   entryPoints:
#     websecure:
#       address: :443
#       http: {aliasHeadersStrategy: delete}               # drops look-alikes such as X_authentik_username
#       transport: {respondingTimeouts: {readTimeout: 0}}  # the default ends an upload after 60 seconds
tls:
  certificates:
    - certFile: /etc/ssl/certs/t3.example.com.pem
      keyFile: /etc/ssl/private/t3.example.com.key

http:
  # Of the rules that match, the longest wins.
  routers:
    workstation:
      rule: Host(`t3.example.com`)
      entryPoints: [websecure]
      tls: {}
      # The secret comes last, so that Authentik never gets it.
      middlewares: [workstation-login, workstation-secret]
      service: workstation-gateway
    # A link from `provision-users open` is a credential: neither the log nor Authentik is told of it.
    workstation-link:
      rule: Host(`t3.example.com`) && PathPrefix(`/_workstation/open/`)
      entryPoints: [websecure]
      tls: {}
      observability: {accessLogs: false, tracing: false}
      middlewares: [workstation-hide-link, workstation-login, workstation-secret]
      service: workstation-gateway
    workstation-outpost:
      rule: Host(`t3.example.com`) && PathPrefix(`/outpost.goauthentik.io/`)
      entryPoints: [websecure]
      tls: {}
      service: workstation-outpost

  middlewares:
    workstation-login:
      forwardAuth:
        # Whoever answers here can sign in as anyone, so it must not be a port that a user of this host could take.
        address: http://authentik.example.com:9000/outpost.goauthentik.io/auth/traefik
        # The entry point has dropped a visitor's X-Forwarded headers, unless `forwardedHeaders` trusts them.
        trustForwardHeader: true
        maxResponseBodySize: 65536
        # The visitor's own is dropped even when Authentik names nobody.
        authResponseHeaders: [X-authentik-username]
    workstation-hide-link:
      headers:
        customRequestHeaders: {X-Forwarded-Uri: /}
    workstation-secret:
      headers:
        customRequestHeaders:
          X-Workstation-Secret: '{{ env "WORKSTATION_SECRET" }}'

  # By default Traefik keeps Host, streams bodies of any size, and leaves WebSockets open.
  services:
    workstation-gateway:
      loadBalancer:
        serversTransport: workstation-gateway
        servers: [{url: "http://127.0.0.1:3780"}]
    workstation-outpost:
      loadBalancer:
        servers: [{url: "http://authentik.example.com:9000"}]

  serversTransports:
    workstation-gateway:
      # The gateway closes an idle connection after 30 seconds.
      forwardingTimeouts: {idleConnTimeout: 20s}
