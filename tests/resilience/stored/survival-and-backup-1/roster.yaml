format: 2
threshold: 1
members:
- name: a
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
- name: b
  roles:
  - party
  - client
  services:
    party:
      address: relay
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBijCCAS+gAwIBAgIUAXbTi/nKrmGcYISb7HvFBJJtLaMwCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgNzNmMzBjNTIgYjAeFw0yNjEyMjQxODEy
    MDdaFw00NjEyMTkxODIyMDdaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IDczZjMw
    YzUyIGIwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAARPKizVdQoqArb3QutCApeI
    KtVy2YkDUtnUHkZkMBypaUhVN7h8R60rm40aGb8jlfZDkfJ3EKidmvt1EMzA4TAk
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQUms2s+Tj04S/JkYjlBi/IPY11L9wwCgYIKoZIzj0EAwIDSQAwRgIhAOQjPcML
    vNVXWm2/5avCPkjo8aQw4UMlGSlgJgVGMpzrAiEA5p3FYYGVufdbY7dBErDqL59n
    Fv6Uxak/3Vb0JNDceT4=
    -----END CERTIFICATE-----
- name: c
  roles:
  - party
  - client
  services:
    party:
      address: relay
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBiDCCAS+gAwIBAgIUeC07TUFOpSR2Yue0gVD6DemJqd4wCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgNzcxODViZjQgYzAeFw0yNjEyMjQxODEy
    MDdaFw00NjEyMTkxODIyMDdaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IDc3MTg1
    YmY0IGMwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAAQ7N0VwWs4rQV9AfJTIx0kR
    I++5NT598O24TnyQb9BuPlrO/pV+XtBoHYoV6FLhNbryv9B4LeuViSJNDLtK4cs1
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQUwj6YCkJH0XBdjDDQM1UHdq5D/90wCgYIKoZIzj0EAwIDRwAwRAIgMILaIJcr
    ec4Wd7a5W8o9WPFGWlWTnHflVbFhNjUUxF4CIAPXTrQMwSasvMTd+8hA6d65Epbv
    y2fj016a+LvTq4/F
    -----END CERTIFICATE-----
  data_only: true
- name: coordinator
  roles:
  - coordinator
  - operator
  - client
  services:
    coordinator:
      address: 127.0.0.1:29418
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBnDCCAUOgAwIBAgIUD+LVPNflQ8QJzBOX77ppHl+GvSkwCgYIKoZIzj0EAwIw
    KzEpMCcGA1UEAwwgZmVkc3BuIHJvb3QgNjQ2YjdiZTcgY29vcmRpbmF0b3IwHhcN
    MjYxMjI0MTgxMjA3WhcNNDYxMjE5MTgyMjA3WjArMSkwJwYDVQQDDCBmZWRzcG4g
    cm9vdCA2NDZiN2JlNyBjb29yZGluYXRvcjBZMBMGByqGSM49AgEGCCqGSM49AwEH
    A0IABJhnF8QUV1RVJzWwFcbSI/UD1t+uazjtwnLiycPN+5rVUUknwuH3Y6EjD4xL
    KASkfDyzimTxVdedyBtB4ewZM66jRTBDMBIGA1UdEwEB/wQIMAYBAf8CAQAwDgYD
    VR0PAQH/BAQDAgGGMB0GA1UdDgQWBBRWxp26D5FVhhHZAfEvrD7KvQzhwTAKBggq
    hkjOPQQDAgNHADBEAiAiOjApj3Fgc5Owm83ZNKJuut6FtqUqa/vvClYsRCeVewIg
    Iyxvvs5cMuNd7kL4oWpGL+Lyo9QcUS4EOa0zlOqVG5s=
    -----END CERTIFICATE-----
- name: gateway
  roles:
  - gateway
  - client
  services:
    gateway:
      address: 127.0.0.1:10628
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBlDCCATugAwIBAgIURA0TEmLqqK6Odxr0qosxXQcC/BowCgYIKoZIzj0EAwIw
    JzElMCMGA1UEAwwcZmVkc3BuIHJvb3QgZjNiYjI1ZDggZ2F0ZXdheTAeFw0yNjEy
    MjQxODEyMDdaFw00NjEyMTkxODIyMDdaMCcxJTAjBgNVBAMMHGZlZHNwbiByb290
    IGYzYmIyNWQ4IGdhdGV3YXkwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAARTH8uY
    PqL7VaCKAfOWJWVJz+deS1e+ciAz1c41qRRUx8bNxCr0wM4X28zg4ih/ISkmufI2
    E6mUJ6sy+UQ/QD0po0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQE
    AwIBhjAdBgNVHQ4EFgQU1sShQ+dK3ZVdQ9MWR/eOg2amDEIwCgYIKoZIzj0EAwID
    RwAwRAIgTwA+6VgqSLFYi8WxO8m2H6bnoN1hyAJoA3SYvPHDkrICIHq8ycNGVMgu
    8n86TJS92oyQmRBhOzGbrfG4Qk6yhPuO
    -----END CERTIFICATE-----
- name: helper-1
  roles:
  - party
  - client
  services:
    party:
      address: relay
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBlzCCAT2gAwIBAgIUXjOrS6bqsVrzaBBMeLEIBREyAIEwCgYIKoZIzj0EAwIw
    KDEmMCQGA1UEAwwdZmVkc3BuIHJvb3QgMjJlMzE1N2EgaGVscGVyLTEwHhcNMjYx
    MjI0MTgxMjA3WhcNNDYxMjE5MTgyMjA3WjAoMSYwJAYDVQQDDB1mZWRzcG4gcm9v
    dCAyMmUzMTU3YSBoZWxwZXItMTBZMBMGByqGSM49AgEGCCqGSM49AwEHA0IABMWu
    /F8d3fBAcUH6NJTw3vBbgE9yuj7CgCrOez9mYg17VHftqwOvoy1t696G1RMmihkW
    pJcaFv14zaLD9FcjlbKjRTBDMBIGA1UdEwEB/wQIMAYBAf8CAQAwDgYDVR0PAQH/
    BAQDAgGGMB0GA1UdDgQWBBTPaHwoTYg5gwSV0i7PA6UpeCFq3zAKBggqhkjOPQQD
    AgNIADBFAiAOO1jgeOYXjpzarYndcBE9jF+7lnnz70yL/Ef0Tc23sQIhALk9LC6t
    WmB4wn96vZe9olPTeIZiJmmHwboLbHsUWEFM
    -----END CERTIFICATE-----
- name: relay
  roles:
  - relay
  - client
  services:
    relay:
      address: 127.0.0.1:13508
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBkjCCATegAwIBAgIUPYAz83G/X8mFG9xDi7FPhbcd0kYwCgYIKoZIzj0EAwIw
    JTEjMCEGA1UEAwwaZmVkc3BuIHJvb3QgMzkyMzg4OGIgcmVsYXkwHhcNMjYxMjI0
    MTgxMjA3WhcNNDYxMjE5MTgyMjA3WjAlMSMwIQYDVQQDDBpmZWRzcG4gcm9vdCAz
    OTIzODg4YiByZWxheTBZMBMGByqGSM49AgEGCCqGSM49AwEHA0IABEV3ZC8OQYxu
    UmLgn4IBDTbt6y1NgmVNqy5JAghH0llY/9f/W/3ol3d5JL2kO5PDzXK3wXKAW4U/
    lyM1pvV2qxKjRTBDMBIGA1UdEwEB/wQIMAYBAf8CAQAwDgYDVR0PAQH/BAQDAgGG
    MB0GA1UdDgQWBBRlkPF/RFPwKijS/Mikfzb2v2bnzTAKBggqhkjOPQQDAgNJADBG
    AiEA3RfUsQiQiy9vMViVipaGrf8OiV5rRynCmnIfdhq+OJICIQCx7DKxYPgH/sYZ
    LOva7lKPpreoymdijPXV1oHVfSfXaA==
    -----END CERTIFICATE-----
