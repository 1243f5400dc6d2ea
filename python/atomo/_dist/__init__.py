"""Process groups, and what runs on them directly: the backend, collectives and the server."""
