"""Time to an event: what a job asks for, and how its results are worded and shown."""
