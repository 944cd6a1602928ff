"""The client SDK. Everything outside it, the commands too, uses it by the names in `fedspn`."""
