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
    MIIBiTCCAS+gAwIBAgIUFxDzqyOT/5+qNtkfBgM98PlmFagwCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgNzJhMWE4YjcgYTAeFw0yNjEyMjQxODEy
    MDdaFw00NjEyMTkxODIyMDdaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IDcyYTFh
    OGI3IGEwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAAT6EpaintDjXT/GgadqdB9W
    tHh63dJzWzPGK/G6bKvwuUFi0j0dBXMfTxhXZlO3Hk6RMommkM+gxwd4G7IEh4hj
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQUsh+IUbCtnOUpqs1vaU9OBYRUmYEwCgYIKoZIzj0EAwIDSAAwRQIge/U7WD7Z
    YcuC5ine4YhvOzp1hUyDZ0Fl1vVhaYHyAm4CIQC8SIORO+sefASyWhjVXe5c8S1x
    R/AgNJytS+8DaZMPSg==
    -----END CERTIFICATE-----
