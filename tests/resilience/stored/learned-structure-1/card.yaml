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
    MIIBiTCCAS+gAwIBAgIUd/PQIIWLP7V/CeYSwqA+hSP6K5UwCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgZjVhMDkyYTIgYTAeFw0yNjEyMjQyMTUw
    MDZaFw00NjEyMTkyMjAwMDZaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IGY1YTA5
    MmEyIGEwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAAQkTeCiBlp0JG5nEz9pehiJ
    sys/no7lt6IHWUq6AvZo0esskxsofaRhSwmTJVibgXNyXB7QYDyCpHa9n0W4g4/c
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQU7LFcR/Lm4e+li/Uud6Bfu3ej2HowCgYIKoZIzj0EAwIDSAAwRQIhAKBQ11s+
    Gw74qn57J0c4UcJt+ShHgeeoaFhMJWoeqUMrAiBz5AGsKgy3yq5ASOZEveaEH/dV
    4a+hjWev439w1z0f5Q==
    -----END CERTIFICATE-----
