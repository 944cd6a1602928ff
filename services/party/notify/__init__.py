"""Telling a site's approver that a job waits, by webhook and by e-mail."""
