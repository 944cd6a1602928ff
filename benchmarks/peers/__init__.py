"""The same query in other engines. Each runs as a script, in an environment of its own."""
