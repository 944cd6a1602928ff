"""Backing up a party's or the coordinator's state while it runs, and putting it back."""
