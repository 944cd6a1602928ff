"""Drives jobs stage by stage, and keeps the registry of models. It holds no share."""
