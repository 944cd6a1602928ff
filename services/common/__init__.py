"""What the party, the coordinator and the gateway have in common."""
