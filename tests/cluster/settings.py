"""The keys and settings of a one-node Kubernetes cluster, which all lie in one folder."""

import json
import resource
import subprocess

NODE = "10.244.0.1"
PODS, SERVICES, BALANCERS = "10.244.0.0/24", "10.96.0.0/24", "10.97.0.0/24"
SANDBOX_IMAGE = "localhost/sandbox:1"


def _write_keys(folder):
    def openssl(*arguments):
        subprocess.run(["openssl", *arguments], cwd=folder, check=True, capture_output=True)

    def certificate(name, subject, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        openssl("req", "-x509", "-days", "2", "-subj", subject, *key, *files, *more)

    certificate("root", "/CN=test cluster")
    # The API server and all of its callers share one certificate.
    extensions = ["-addext", f"subjectAltName=IP:{NODE}", "-addext", "basicConstraints=CA:FALSE"]
    signer = ["-CA", "root.crt", "-CAkey", "root.key"]
    certificate("admin", "/O=system:masters/CN=admin", *signer, *extensions)
    openssl("genrsa", "-out", "tokens.key", "2048")


def _documents(folder):
    root, kubeconfig = f"{folder}/root.crt", f"{folder}/kubeconfig"
    user = {"client-certificate": f"{folder}/admin.crt", "client-key": f"{folder}/admin.key"}
    server = {"server": f"https://{NODE}:6443", "certificate-authority": root}
    addresses = {"type": "host-local", "subnet": PODS, "routes": [{"dst": "10.0.0.0/8"}]}
    bridge = {"type": "bridge", "bridge": "pods", "isGateway": True, "hairpinMode": True}
    return {
        "kubeconfig": {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "admin", "user": user}],
        },
        "cni/pods.conflist": {
            "cniVersion": "1.0.0",
            "name": "pods",
            "plugins": [bridge | {"ipam": addresses}],
        },
        # In a container, nothing may lower its OOM score or raise its limit of open files.
        "kubelet.json": {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
            "authentication": {"webhook": {"enabled": False}, "x509": {"clientCAFile": root}},
            "authorization": {"mode": "AlwaysAllow"},
            "clusterDomain": "cluster.local",
            "clusterDNS": [NODE],
            "resolvConf": "",
            "cgroupDriver": "cgroupfs",
            "failCgroupV1": False,
            "failSwapOn": False,
            "oomScoreAdj": 0,
            "maxOpenFiles": resource.getrlimit(resource.RLIMIT_NOFILE)[1],
            "evictionHard": {"memory.available": "100Mi"},
            "imageGCHighThresholdPercent": 100,
            "syncFrequency": "10s",  # so that a ConfigMap reaches its pods sooner than in a minute
        },
        # Zeros leave the machine's connection tracking as it is.
        "kube-proxy.json": {
            "apiVersion": "kubeproxy.config.k8s.io/v1alpha1",
            "kind": "KubeProxyConfiguration",
            "clientConnection": {"kubeconfig": kubeconfig},
            "clusterCIDR": PODS,
            "mode": "iptables",
            "oomScoreAdj": 0,
            "conntrack": {
                "maxPerCore": 0,
                "tcpEstablishedTimeout": "0s",
                "tcpCloseWaitTimeout": "0s",
            },
        },
    }


def _texts(folder):
    return {
        "containerd.toml": f"""version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{SANDBOX_IMAGE}"
disable_apparmor = true
restrict_oom_score_adj = true
cni = {{bin_dir = "/usr/lib/cni", conf_dir = "{folder}/cni"}}
""",
        "Corefile": f"""cluster.local {{
  bind {NODE}
  kubernetes cluster.local {{
    kubeconfig {folder}/kubeconfig test
  }}
}}
. {{
  bind {NODE}
  hosts {folder}/hosts {{
    ttl 1
    reload 1s
  }}
}}
""",
        "hosts": "",
        "resolv.conf": f"nameserver {NODE}\n",
    }


def write(folder):
    for name in ("cni", "lib", "log", "logs", "volumes"):
        (folder / name).mkdir(parents=True)
    _write_keys(folder)
    documents = {name: json.dumps(document) for name, document in _documents(folder).items()}
    for name, text in (documents | _texts(folder)).items():
        (folder / name).write_text(text)
    (folder / "kubeconfig").chmod(0o600)


def commands(folder):
    """Each program of the cluster, with its flags. The first three must be up before the rest."""
    etcd, kubeconfig = "http://127.0.0.1:2379", f"{folder}/kubeconfig"
    root, certificate, key = (f"{folder}/{n}" for n in ("root.crt", "admin.crt", "admin.key"))
    tokens, plugins = f"{folder}/tokens.key", "/var/lib/volume-plugins"
    alone = {"kubeconfig": kubeconfig, "leader-elect": "false", "secure-port": "0"}
    programs = {
        "containerd": {"config": f"{folder}/containerd.toml"},
        "etcd": {
            "data-dir": "/var/lib/etcd",
            "unsafe-no-fsync": "true",
            "listen-client-urls": etcd,
            "advertise-client-urls": etcd,
        },
        "kube-apiserver": {
            "etcd-servers": etcd,
            # Both need an etcd that is newer than conda-forge's.
            "watch-cache": "false",
            "feature-gates": "SizeBasedListCostEstimate=false",
            "advertise-address": NODE,
            "service-cluster-ip-range": SERVICES,
            "authorization-mode": "RBAC",
            "client-ca-file": root,
            "tls-cert-file": certificate,
            "tls-private-key-file": key,
            "kubelet-client-certificate": certificate,
            "kubelet-client-key": key,
            "kubelet-preferred-address-types": "InternalIP",
            "service-account-issuer": "https://kubernetes.default.svc",
            "service-account-key-file": tokens,
            "service-account-signing-key-file": tokens,
        },
        "kube-controller-manager": alone
        | {
            "root-ca-file": root,
            "service-account-private-key-file": tokens,
            "flex-volume-plugin-dir": plugins,
            "pvclaimbinder-sync-period": "2s",
        },
        "kube-scheduler": alone,
        "kubelet": {
            "config": f"{folder}/kubelet.json",
            "kubeconfig": kubeconfig,
            "node-ip": NODE,
            "volume-plugin-dir": plugins,
        },
        "kube-proxy": {"config": f"{folder}/kube-proxy.json"},
        "coredns": {"conf": f"{folder}/Corefile"},
    }
    return [
        [name, *(f"--{flag}={value}" for flag, value in flags.items())]
        for name, flags in programs.items()
    ]
