"""A TCP relay on loopback in front of one test service. It can cut links, and counts bytes."""

import socket
import threading
from contextlib import suppress

from services.local.setup import free_ports


class Proxy:
    def __init__(self, port, upstream):
        self.listener = socket.create_server(("127.0.0.1", port))
        self.upstream, self.links, self.counts = upstream, set(), []
        self._dead = set()
        threading.Thread(target=self._accept, daemon=True).start()

    @classmethod
    def in_front_of(cls, federation, name):
        """Takes the service's roster address, and moves the service to another port."""
        (inner,) = free_ports(1)
        with federation.settings(name) as config:
            outer, config["listen"] = int(config["listen"].split(":")[1]), f"127.0.0.1:{inner}"
        return cls(outer, inner)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                threading.Thread(target=self._relay, args=(near,), daemon=True).start()

    def _relay(self, near):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self.upstream)) as far:
            self.links |= {near, far}
            back = threading.Thread(target=self._pump, args=(far, near), daemon=True)
            back.start()
            self._pump(near, far)
            back.join()
            self.links -= {near, far}

    def _pump(self, source, sink):
        self.counts.append(count := [0])
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(1 << 16)) and source not in self._dead:
                count[0] += len(data)
                sink.sendall(data)
        self._shut(source, sink)

    @staticmethod
    def _shut(*sockets):
        for end in sockets:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    @property
    def bytes_relayed(self):
        return sum(count for (count,) in self.counts)

    def cut(self):
        self._shut(*self.links.copy())

    def cut_unnoticed(self):
        """Each link that is open now looks alive until it is next used."""
        self._dead |= self.links

    def close(self):
        self._shut(self.listener)
        self.listener.close()
        self.cut()
