"""A member's side of the relay: gRPC's connections, carried inside outbound WebSockets."""
