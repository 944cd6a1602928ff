"""The `fedspn` command. Modules here import heavy libraries only inside commands."""
