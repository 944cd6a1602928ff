"""Stand-ins for a load balancer, and for a network plugin that enforces NetworkPolicies."""

from tests.cluster.settings import BALANCERS

DIRECTIONS = ("Ingress", "Egress")


def balancer_status(service):
    """For a LoadBalancer Service that has no address yet. kube-proxy then serves that address."""
    if service["spec"]["type"] != "LoadBalancer" or service["status"].get("loadBalancer"):
        return None
    network, own = BALANCERS.rpartition(".")[0], service["spec"]["clusterIP"].rpartition(".")[2]
    return {"status": {"loadBalancer": {"ingress": [{"ip": f"{network}.{own}"}]}}}


def _selects(selector, labels):
    assert "matchExpressions" not in selector
    return all(labels.get(key) == value for key, value in selector.get("matchLabels", {}).items())


def _selected_pods(selector, pods):
    return [pod for pod in pods if _selects(selector, pod["metadata"].get("labels", {}))]


def _addresses(peer, namespace, pods):
    if "ipBlock" in peer:
        return [peer["ipBlock"]["cidr"]]
    names = peer.get(
        "namespaceSelector", {"matchLabels": {"kubernetes.io/metadata.name": namespace}}
    )
    return [
        pod["status"]["podIP"]
        for pod in _selected_pods(peer.get("podSelector", {}), pods)
        if _selects(names, {"kubernetes.io/metadata.name": pod["metadata"]["namespace"]})
    ]


def _allowed(policy, direction, pods):
    """The iptables match for the other end of each connection that a policy allows."""
    key, flag = ("from", "--source") if direction == "Ingress" else ("to", "--destination")
    for rule in policy["spec"].get(direction.lower(), []):
        peers = rule.get(key) or [{"ipBlock": {"cidr": "0.0.0.0/0"}}]
        ports = [f"-p {p['protocol'].lower()} --dport {p['port']}" for p in rule.get("ports", [])]
        for peer in peers:
            for address in _addresses(peer, policy["metadata"]["namespace"], pods):
                yield from (f"{flag} {address} {port}" for port in ports or [""])


def firewall(policies, pods):
    """For iptables-restore: one chain for each direction, which sees packets after DNAT."""
    pods = [p for p in pods if p["status"].get("podIP")]
    pods = [p for p in pods if p["status"]["phase"] in ("Pending", "Running")]
    lines = [f":{direction} - [0:0]" for direction in DIRECTIONS]
    for direction in DIRECTIONS:
        flag, isolated = "--destination" if direction == "Ingress" else "--source", set()
        lines.append(f"-A {direction} -m conntrack --ctstate ESTABLISHED,RELATED -j RETURN")
        for policy in (p for p in policies if direction in p["spec"]["policyTypes"]):
            own = {"podSelector": policy["spec"]["podSelector"]}
            for address in _addresses(own, policy["metadata"]["namespace"], pods):
                isolated.add(address)
                for match in _allowed(policy, direction, pods):
                    lines.append(f"-A {direction} {flag} {address} {match} -j RETURN")
        lines += [f"-A {direction} {flag} {address} -j DROP" for address in sorted(isolated)]
    return "\n".join(["*filter", *lines, "COMMIT", ""])
