format: 3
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
  next_root: |
    -----BEGIN CERTIFICATE-----
    MIIBijCCAS+gAwIBAgIUPKEiFohsOrWLoxFRLFdUC/cLgTswCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgZDNmYmE1ZWMgYTAeFw0yNjEyMjQyMTUw
    MzRaFw00NjEyMTkyMjAwMzRaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IGQzZmJh
    NWVjIGEwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAASLHf3Vz59SoAl9/WPsi58h
    82jV9cfePq42f+Orvr+N0eYo3XbZbufXd0702dSMwFmvn/tbD1SGom+SblW43aGd
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQUnc7vn85u6BvHsCjtHMy9Fms2BQYwCgYIKoZIzj0EAwIDSQAwRgIhAM7Jnu4n
    dgdtwSaGn9vL/lA4XSLKqUTgW+0OBtE/sNxPAiEAmNM4ydUPLB7Lz+hGTW/RaDG4
    2vd3ozUTXuV1emN4Qyg=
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
    MIIBiTCCAS+gAwIBAgIUVjuVlHg5ZfZehyFRusYRjmMvZpAwCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgODg4YmUwMDMgYjAeFw0yNjEyMjQyMTUw
    MDZaFw00NjEyMTkyMjAwMDZaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IDg4OGJl
    MDAzIGIwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAATAVGLQH0HAP6Lzu1b/2HaL
    w2oLXcIZjJRUt58sDjo8T1Mf/HAIwQ65oKqInRgwW1w6c4HtJhEmoxNXSrmZ0TI5
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQUfF9zr/VF/6qM7eaAWIWiMySRHkMwCgYIKoZIzj0EAwIDSAAwRQIgQkr+ExQD
    6liSE0AhaqT7Zs4zTGAhderV74aDy2R6BvcCIQDzWRtScuCIGRlzFFgDqa+rdecB
    Rzj+h+xKe4+eyTGxqQ==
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
    MIIBiDCCAS+gAwIBAgIUWqQuFg4N2MTr4JtYdEKmO7TWRYcwCgYIKoZIzj0EAwIw
    ITEfMB0GA1UEAwwWZmVkc3BuIHJvb3QgYTI4NTI0MmEgYzAeFw0yNjEyMjQyMTUw
    MDZaFw00NjEyMTkyMjAwMDZaMCExHzAdBgNVBAMMFmZlZHNwbiByb290IGEyODUy
    NDJhIGMwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAAS1wEzgOjoxWjtrIqou50Xc
    BiKWbzuZO2UMAFHWdmDKcbaQyYWravqMSSB/W8MgOXXVL/H3VltGhU1hGhIEGiox
    o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBhjAdBgNVHQ4E
    FgQU84Ncy6psvDShh0rOdJLSl3JL0nUwCgYIKoZIzj0EAwIDRwAwRAIgJqoVtmSx
    P5usx0kTbjT64RqNxV3O2r0PZfBX4+sMvKQCIDojNhSLPA+WeyCGil3Mhu98VQlO
    O6sRQZTx2HWB940I
    -----END CERTIFICATE-----
  data_only: true
- name: coordinator
  roles:
  - coordinator
  - operator
  - client
  services:
    coordinator:
      address: 127.0.0.1:27416
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBnTCCAUOgAwIBAgIUYQU+t4zcjW3YOirm67GFnZ/xBFIwCgYIKoZIzj0EAwIw
    KzEpMCcGA1UEAwwgZmVkc3BuIHJvb3QgZmY3MDg4ZmMgY29vcmRpbmF0b3IwHhcN
    MjYxMjI0MjE1MDA2WhcNNDYxMjE5MjIwMDA2WjArMSkwJwYDVQQDDCBmZWRzcG4g
    cm9vdCBmZjcwODhmYyBjb29yZGluYXRvcjBZMBMGByqGSM49AgEGCCqGSM49AwEH
    A0IABCeMJN4ndDGcTotjWJT5oYj+qETv9rfG6tqsrdqhxuIswSKvMuR0R30bGoYq
    vzo5SF/Vfk1LOc3zXt/JlG/9tjyjRTBDMBIGA1UdEwEB/wQIMAYBAf8CAQAwDgYD
    VR0PAQH/BAQDAgGGMB0GA1UdDgQWBBTlqo5+8ndzQiHVB6h06lyTf/wbODAKBggq
    hkjOPQQDAgNIADBFAiB1cXMTfpsUqUispVkbIX2DOsIzrvPMDkt/aTkFLxm62gIh
    AJQNpru7JnYYvjgkJq/dVC/WubK6ov09jOQ8UoWR8b+U
    -----END CERTIFICATE-----
- name: gateway
  roles:
  - gateway
  - client
  services:
    gateway:
      address: 127.0.0.1:18823
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBlDCCATugAwIBAgIUee8ooIPBBgCzuiWF9C7AC0Ybl4cwCgYIKoZIzj0EAwIw
    JzElMCMGA1UEAwwcZmVkc3BuIHJvb3QgOGM0NDE0ZjEgZ2F0ZXdheTAeFw0yNjEy
    MjQyMTUwMDZaFw00NjEyMTkyMjAwMDZaMCcxJTAjBgNVBAMMHGZlZHNwbiByb290
    IDhjNDQxNGYxIGdhdGV3YXkwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAARf7qEE
    ZEXsEgJT0VlbKMaJl+fqJQwERsz6UhG19rBmjUOt78XBAGFp/bn1lykmT8q+e3rq
    L9Rr7CJEaVAQIl04o0UwQzASBgNVHRMBAf8ECDAGAQH/AgEAMA4GA1UdDwEB/wQE
    AwIBhjAdBgNVHQ4EFgQU25tfljvZOo94wSVPfkCyJaVVkpswCgYIKoZIzj0EAwID
    RwAwRAIgfUIefR9iNEF4/jqWOQ7RvJIHtXewbO+G3rhVBfiTzVMCIGg/QYQfxu5y
    LhkeR70EfjSkt6J/duFEQ+6wK705QdKF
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
    MIIBmDCCAT2gAwIBAgIUREnj/BtBQuHytbNpn007xuArOkwwCgYIKoZIzj0EAwIw
    KDEmMCQGA1UEAwwdZmVkc3BuIHJvb3QgYjQyYWMzNmEgaGVscGVyLTEwHhcNMjYx
    MjI0MjE1MDA2WhcNNDYxMjE5MjIwMDA2WjAoMSYwJAYDVQQDDB1mZWRzcG4gcm9v
    dCBiNDJhYzM2YSBoZWxwZXItMTBZMBMGByqGSM49AgEGCCqGSM49AwEHA0IABIUO
    zNmWj3zTnK6mMsPBxQKuNkahnHY+oqXmlV28Qg8e8+uRtva3q+FSLdrYm1CYbpkL
    JjZPthfWO11ZRBWi1DOjRTBDMBIGA1UdEwEB/wQIMAYBAf8CAQAwDgYDVR0PAQH/
    BAQDAgGGMB0GA1UdDgQWBBRBjo/+c6/zMAy/LK7v4bSit0DKcDAKBggqhkjOPQQD
    AgNJADBGAiEAzuVr9gB7nr62Vd+6Fr7t8Zm0VGpZx8GchgLkmgiQ8bkCIQD+H9U7
    vnnXTAxnAT6QuzGX6BMBxNY77bJ2zGyN4zxykQ==
    -----END CERTIFICATE-----
- name: relay
  roles:
  - relay
  - client
  services:
    relay:
      address: 127.0.0.1:20707
  root: |
    -----BEGIN CERTIFICATE-----
    MIIBkTCCATegAwIBAgIUPCVgnJTWNs/eKSqizYyjVC/gNkwwCgYIKoZIzj0EAwIw
    JTEjMCEGA1UEAwwaZmVkc3BuIHJvb3QgZmRlYTk5ZTcgcmVsYXkwHhcNMjYxMjI0
    MjE1MDA2WhcNNDYxMjE5MjIwMDA2WjAlMSMwIQYDVQQDDBpmZWRzcG4gcm9vdCBm
    ZGVhOTllNyByZWxheTBZMBMGByqGSM49AgEGCCqGSM49AwEHA0IABFuXkwZxzIM/
    0KKW/vXAhIL1swwcUI+w+FfJiUX6NckfztdwYjvM49za0aOiWpOrlmHLi1Z8npDl
    IID/e+Ajw2ajRTBDMBIGA1UdEwEB/wQIMAYBAf8CAQAwDgYDVR0PAQH/BAQDAgGG
    MB0GA1UdDgQWBBT5Evf0rcJ66Q56l9kIPlDECYkomDAKBggqhkjOPQQDAgNIADBF
    AiEA+er/npOwDveVE3KhiHUkOH/UdP+j4t5n/T0/MJbLpgoCID+GjAlGHb2K7KI6
    8yI2s5OawnmRD9FAOdXQAGv8CFno
    -----END CERTIFICATE-----
