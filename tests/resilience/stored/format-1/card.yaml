format: 1
member:
  name: a
  roles:
  - party
  - client
  services:
    party:
      address: 127.0.0.1:13950
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBiTCCAS+gAwIBAgIUG4EQ48MpaUHzLWh5jXw7t1w3w+owCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgMWIzNWNmN2UgYTAeFw0yNjEyMjExNDQ3
    MjFaFw00NjEyMTYxNDU3MjFaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IDFiMzVj
    ZjdlIGEwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAAQvIEX75JfD5yJBaFQBH3wx
    mAZEcExccyl8DzHxGG4R8AbIjOHY1ndVzsFqoeolgqCxUK32K/ohT0P5QcGTKfq8
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQUOGfSoQpIGDGxsNLDdyOyPXAX2ZYwCgYIKoZIzj0EAwIDSAAwRQIgRQfMeRmt
    HqEQJ6GGZP4YKyMHMihungy4aK5Pyf/m9JMCIQDTwibNwlxFoflUboTBiAOiWkyh
    j25wZzsRh+aIx5UlOg==
    -----END CERTIFICATE-----
