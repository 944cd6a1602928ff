"""The survival curves of a `Tabulation`: what is counted, their records, and how they are shown."""
