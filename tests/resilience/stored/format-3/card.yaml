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
    MIIBiTCCAS+gAwIBAgIULeBPK3afBU0PjYT17qEVq1Czp/QwCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgOWU1NjM5NDcgYTAeFw0yNjEyMjQxNjMx
    NDRaFw00NjEyMTkxNjQxNDRaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IDllNTYz
    OTQ3IGEwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAARWVfM5vk+rs4ixgiU0bSq5
    DpoKEZcvVVwDOk0X4PRlUMpnHkopvKDg5c9i2drzS4ckH4c9rCS8rYd/Yp2SzWIm
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQUnfap8TIqBUh46BzRYI4JSBNHLdswCgYIKoZIzj0EAwIDSAAwRQIgAaXlqIdH
    qSuiNGN6qDn75mKyUZCHxl1xD9uBVmGQ4eECIQDuJoVBjgowuFyOAGVj22XA8/jC
    T+LoUeZ5B4A9PCp6eg==
    -----END CERTIFICATE-----
