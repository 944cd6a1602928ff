format: 2
member:
  name: a
  roles:
  - party
  - client
  services:
    party:
      address: relay
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBiTCCAS+gAwIBAgIUWOJNEELy8xPjcy23a93vZ7++aPUwCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgZWQyMDI3YzQgYTAeFw0yNjEyMjIyMzM2
    MjBaFw00NjEyMTcyMzQ2MjBaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IGVkMjAy
    N2M0IGEwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAAS1idHC6nsR40CiH7FYGL+t
    uTisYte/sEH97GxwGAJ+7TSVDFKlWEZG9IHzmux7Y3t0U963E114FtgrQnyELfLo
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQUNWnMAz+AvaJUtOtQemPGQ5WX7MQwCgYIKoZIzj0EAwIDSAAwRQIgIzyYsOvn
    vEohr2TvOkWf1vvV1yBL4wXKA59EkXTVbp8CIQD/fD46rni/4YrQJx/ZNNMEMj0b
    vTwqpsVrmexhnY/6FQ==
    -----END CERTIFICATE-----
